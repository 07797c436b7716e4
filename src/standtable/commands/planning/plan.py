"""The study as the rules see it, and how a rule hands its settings to a job."""

import hashlib
import json
import math
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from standtable.files.atomic import read_json, write_json, write_text
from standtable.files.fingerprint import checksum
from standtable.files.layout import Layout
from standtable.study.schema import Study

_LEAST_CELLS_A_JOB = 50 * 50
_MOST_TILE_JOBS = 200
_GROUP_SIZES = (4, 16, 64, 256)  # A Snakefile cannot set these, so profiles/slurm lists them.


class Plan:
    """One run's study and output folder. The stages' plans are built on it."""

    def __init__(
        self,
        study: Study,
        out: Path,
        saved_fit: Path | None = None,
        fit_problems: Sequence[str] = (),
    ) -> None:
        self.study, self.layout = study, Layout(out)
        self.saved_fit, self.fit_problems = saved_fit, fit_problems
        self.has_fit = study.has_inventory or saved_fit is not None
        # Snakemake's memory of a run stays in its working directory, which differs between plain
        # `snakemake` and `standtable run`. If both that and the study change, no output is trusted.
        self._last_run = self.layout.work / "last_run.json"
        self._run = {"out": str(out), "study": study.model_dump_json()}
        last = read_json(self._last_run) if self._last_run.exists() else self._run | {"epoch": 0}
        self._epoch = int(last["epoch"]) + all(last[key] != now for key, now in self._run.items())
        # In the environment, not in the command, so that a moved install reruns nothing.
        os.environ["STANDTABLE_PYTHON"] = sys.executable

    def record_run(self) -> None:
        write_json(self._last_run, self._run | {"epoch": self._epoch})

    def made(self, paths: Iterable[Path]) -> list[Path]:
        """Those of a job's data files that a rule makes, for its `input`. A user's own files are
        followed by `checksums` instead: Snakemake would read braces in their names as wildcards."""
        return list(paths) if self.study.simulated else []

    def job(
        self,
        function: str,
        *keys: str,
        method: int = 1,
        checksums: Iterable[Path] = (),
        **arguments: Any,
    ) -> str:
        """Write all that a job may know, and return the file's name for the rule's `input.job`.

        The job, `function` in `standtable.commands.jobs`, sees only the study's `keys`. The file is
        named by its content, so a job reruns exactly when something that it can see changes.
        Raise `method` when a release changes the job's results. `checksums` are small inputs that
        must be noticed even when they are replaced by an older file.
        """
        text = json.dumps(
            {
                "function": function,
                "method": [method, self._epoch],
                "study": self.study.only(*keys),
                "checksums": [] if self.study.simulated else [checksum(p) for p in checksums],
                "arguments": arguments,
            }
        )
        digest = hashlib.sha256(text.encode()).hexdigest()[:16]
        path = self.layout.work / "jobs" / f"{function}-{digest}.json"
        if not path.exists():
            write_text(path, text)
        return str(path)


def job_command(*wildcards: str) -> str:
    """The shell command of every rule. The job's function gets the named wildcards, in order."""
    command = '"$STANDTABLE_PYTHON" -m standtable.commands.jobs {input.job:q} {log:q} {threads}'
    return " ".join([command, *(f"{{wildcards.{name}:q}}" for name in wildcards)])


def group_tiles(name: str, tiles: int, tile_cells: int) -> str | None:
    """On a cluster, the group that submits a rule's tiles together, if they are small or many."""
    together = max(_LEAST_CELLS_A_JOB // tile_cells**2, math.ceil(tiles / _MOST_TILE_JOBS))
    if together <= 1:
        return None
    size = next((size for size in _GROUP_SIZES if size >= together), _GROUP_SIZES[-1])
    return f"{name}_by{size}"


def likely_plots(study: Study) -> float:
    """For resources: about how many plots there are, judged from the size of their file."""
    path = study.fia.plot if study.fia else study.plots.path if study.plots else None
    return min(path.stat().st_size / 25, 200_000) if path and path.is_file() else 500


def growing(amount: float | Callable[[Any], float]) -> Callable[..., int]:
    """A rule's memory or time, given as it is or from the wildcards, and doubled at each retry."""

    def resource(wildcards: Any, attempt: int) -> int:
        first = amount(wildcards) if callable(amount) else amount
        return max(1, round(first * 2 ** (attempt - 1)))

    return resource
