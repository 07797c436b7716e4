"""What a running job tells the screen, through a file that lasts as long as it does."""

import logging
import sys
import time
from contextlib import suppress
from typing import Any, Self

from standtable.files.atomic import read_json, write_json
from standtable.files.layout import Layout


class Progress:
    def __init__(self, layout: Layout, job_name: str, stage: str) -> None:
        self._path, self._stage = layout.work / "progress" / f"{job_name}.json", stage
        self._last: tuple[float, int] | None = None

    def __enter__(self) -> Self:
        write_json(self._path, {"stage": self._stage})
        return self

    def __exit__(self, *_: object) -> None:
        self._path.unlink(missing_ok=True)

    def iterations(self, label: str, done: int, total: int) -> None:
        now, seconds_left = time.monotonic(), None
        if self._last and done > self._last[1]:
            seconds_left = (total - done) * (now - self._last[0]) / (done - self._last[1])
        self._last = now, done
        line = f"{label}: iteration {done:,} of {total:,}"
        line += f", about {seconds_left:.0f} s left" if seconds_left else ""
        logging.getLogger(__name__).info(line)
        with suppress(OSError):  # The run that started this job may be gone.
            print(line, file=sys.stderr, flush=True)
            write_json(self._path, {"stage": self._stage, "line": line, "share": done / total})


def running_jobs(layout: Layout) -> list[dict[str, Any]]:
    jobs = []
    for path in sorted((layout.work / "progress").glob("[!.]*.json")):
        with suppress(OSError):  # It has just ended.
            jobs.append(read_json(path))
    return jobs
