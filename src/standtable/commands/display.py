"""The stage, the progress and the time left, in place of Snakemake's own output."""

import logging
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text
from snakemake_interface_logger_plugins.base import LogHandlerBase
from snakemake_interface_logger_plugins.common import LogEvent
from snakemake_interface_logger_plugins.registry import LoggerPluginRegistry

from standtable.files.layout import Layout
from standtable.stages import STAGES
from standtable.stages.jobs.progress import running_jobs

_CHECKING = "Checking the inputs"
_LINE_EVERY_S = 15


@dataclass
class _Steps:
    done: int = 0
    total: int = 0
    started: float = 0


_steps = _Steps()


class LogHandler(LogHandlerBase):
    """Snakemake's logger plugin, which counts the steps."""

    writes_to_stream = writes_to_file = needs_rulegraph = False
    has_filter = has_formatter = True

    def emit(self, record: logging.LogRecord) -> None:
        said = vars(record)
        if said.get("event") == LogEvent.RUN_INFO and "stats" in said:
            _steps.total, _steps.started = said["stats"]["total"], time.monotonic()
        elif said.get("event") == LogEvent.PROGRESS:
            _steps.done, _steps.total = said["done"], said["total"]


def logger_arguments() -> list[str]:
    """What has Snakemake tell its steps to this module."""
    LoggerPluginRegistry().register_plugin("standtable", sys.modules[__name__])
    return ["--logger", "standtable"]


class _Watcher:
    """Reads the stage and the chains' progress from the running jobs."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.stage = _CHECKING
        self.chains: list[tuple[str, float]] = []

    def look(self) -> None:
        jobs = running_jobs(self._layout) if _steps.total else []
        running = {job["stage"] for job in jobs}
        doing = [stage.doing for stage in STAGES if stage.name in running]
        if _steps.total and self.stage == _CHECKING:
            self.stage = "Starting the jobs"
        self.stage = "; ".join(doing) or self.stage
        self.chains = [(job["line"], job["share"]) for job in jobs if "line" in job]

    def steps(self) -> str:
        if not _steps.total:
            return ""
        text = f"{_steps.done} of {_steps.total} steps"
        if 3 <= _steps.done < _steps.total:
            each = (time.monotonic() - _steps.started) / _steps.done
            left = each * (_steps.total - _steps.done)
            text += (
                f", roughly {left / 60:.0f} min left"
                if left > 90
                else f", roughly {left:.0f} s left"
            )
        return text

    def picture(self) -> RenderableType:
        bars = Table.grid(padding=(0, 2))
        bars.add_row(ProgressBar(_steps.total or None, _steps.done, width=24), Text(self.steps()))
        for line, share in self.chains[:8]:
            bars.add_row(ProgressBar(1, share, width=24), Text(line))
        return Group(Text(self.stage, style="bold"), bars)


def _follow(watcher: _Watcher, console: Console, ended: threading.Event) -> None:
    """Redraw on a terminal. Elsewhere print a line at each new stage, and now and then."""
    seen, printed = set(), 0.0
    with Live(
        console=console, transient=True, redirect_stdout=False, redirect_stderr=False
    ) as live:
        while not ended.wait(0.3):
            watcher.look()
            if console.is_terminal:
                live.update(watcher.picture())
            elif watcher.stage not in seen or time.monotonic() > printed + _LINE_EVERY_S:
                seen.add(watcher.stage)
                printed = time.monotonic()
                console.out(": ".join(filter(None, [watcher.stage, watcher.steps()])))
                for line, _ in watcher.chains:
                    console.out(f"  {line}")


class _ToConsole(logging.Handler):
    def __init__(self, console: Console) -> None:
        super().__init__()
        self._console = console

    def emit(self, record: logging.LogRecord) -> None:
        self._console.print(Text(record.getMessage()), soft_wrap=True)


@contextmanager
def showing_progress(layout: Layout, log: Path) -> Iterator[None]:
    """Send all that this process and its jobs print to `log`, and show the progress instead."""
    log.parent.mkdir(parents=True, exist_ok=True)
    screens = {stream: os.dup(stream) for stream in (1, 2)}
    with log.open("ab") as file, open(screens[1], "w", closefd=False) as screen:
        console, ended = Console(file=screen, highlight=False), threading.Event()
        logger, handler = logging.getLogger("standtable.screen"), _ToConsole(console)
        follower = threading.Thread(target=_follow, args=(_Watcher(layout), console, ended))
        logger.addHandler(handler)
        for stream in screens:
            os.dup2(file.fileno(), stream)
        follower.start()
        try:
            yield
        finally:
            ended.set()
            follower.join()
            logger.removeHandler(handler)
            with suppress(OSError):
                sys.stdout.flush()
                sys.stderr.flush()
            for stream, saved in screens.items():
                os.dup2(saved, stream)
