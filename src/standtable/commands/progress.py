"""How far a chain has come: a line in its log and on the screen, and a file for the display."""

import logging
import sys
import time
from contextlib import suppress

from standtable.files.atomic import write_json
from standtable.files.layout import Layout, file_name


class ChainProgress:
    def __init__(self, layout: Layout, fit: str, chain: int) -> None:
        self._label = f"{fit}, chain {chain}"
        self._path = layout.work / "progress" / f"{file_name(self._label)}.json"
        self._last: tuple[float, int] | None = None

    def __call__(self, done: int, total: int) -> None:
        now, seconds_left = time.monotonic(), None
        if self._last and done > self._last[1]:
            seconds_left = (total - done) * (now - self._last[0]) / (done - self._last[1])
        self._last = now, done
        line = f"{self._label}: iteration {done:,} of {total:,}"
        line += f", about {seconds_left:.0f} s left" if seconds_left else ""
        logging.getLogger(__name__).info(line)
        with suppress(OSError):  # The run that started this job may be gone.
            print(line, file=sys.stderr, flush=True)
        state = {"label": self._label, "done": done, "total": total, "seconds_left": seconds_left}
        write_json(self._path, state)
