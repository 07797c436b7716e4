"""The stage, the progress and the time left, in place of Snakemake's own output."""

import logging
import os
import re
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from standtable.commands.progress import running_jobs
from standtable.files.layout import Layout

_STAGES = {
    "example": "Simulating the example",
    "tables": "Tallying the stems",
    "covariates": "Working out the covariates",
    "fit": "Fitting the models",
    "scores": "Scoring the models",
    "maps": "Drawing the maps",
    "stands": "Summarising the stands",
    "exports": "Writing the exports",
    "report": "Writing the report",
}
_STEPS = re.compile(rb"^(\d+) of (\d+) steps|^total +(\d+)$", re.MULTILINE)
_LINE_EVERY_S = 15


class _Watcher:
    """Reads the steps done from Snakemake's log, and the rest from the running jobs."""

    def __init__(self, layout: Layout, log: Path) -> None:
        self._layout, self._log, self._read = layout, log, log.stat().st_size
        self._done = self._total = 0
        self._started = self._last_step = time.monotonic()
        self.stage = "Checking the inputs"
        self.chains: list[tuple[str, float]] = []

    def look(self) -> None:
        with suppress(OSError), self._log.open("rb") as log:
            log.seek(self._read)
            text = log.read().rpartition(b"\n")[0]
            self._read += len(text)
            for done, total, planned in _STEPS.findall(text):
                if done:
                    self._done, self._total, self._last_step = (
                        int(done),
                        int(total),
                        time.monotonic(),
                    )
                elif not self._total:
                    self._total, self._started = int(planned), time.monotonic()
        jobs = running_jobs(self._layout) if self._total else []
        stages = {job["stage"] for job in jobs}
        self.stage = (
            "; ".join(text for name, text in _STAGES.items() if name in stages) or self.stage
        )
        self.chains = [(job["line"], job["share"]) for job in jobs if "line" in job]

    def steps(self) -> str:
        if not self._total:
            return ""
        text = f"{self._done} of {self._total} steps"
        if 3 <= self._done < self._total:
            each = (time.monotonic() - self._started) / self._done
            left = each * (self._total - self._done)
            text += (
                f", roughly {left / 60:.0f} min left"
                if left > 90
                else f", roughly {left:.0f} s left"
            )
        return text

    def picture(self) -> RenderableType:
        bars = Table.grid(padding=(0, 2))
        bars.add_row(ProgressBar(self._total or None, self._done, width=24), Text(self.steps()))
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
        follower = threading.Thread(target=_follow, args=(_Watcher(layout, log), console, ended))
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
