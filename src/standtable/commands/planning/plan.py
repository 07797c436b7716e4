"""The study as the rules see it, and how a rule hands its settings to a job."""

import hashlib
import json
import os
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from standtable.files.atomic import write_text
from standtable.files.fingerprint import checksum
from standtable.files.layout import Layout
from standtable.study.schema import Study


class Plan:
    """One run's study and output folder. The stages' plans are built on it."""

    def __init__(self, study: Study, out: Path) -> None:
        self.study = study
        self.layout = Layout(out)
        # In the environment, not in the command, so that a moved install reruns nothing.
        os.environ["STANDTABLE_PYTHON"] = sys.executable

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
                "method": method,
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


def growing(amount: float | Callable[[Any], float]) -> Callable[..., int]:
    """A rule's memory or time, given as it is or from the wildcards, and doubled at each retry."""

    def resource(wildcards: Any, attempt: int) -> int:
        first = amount(wildcards) if callable(amount) else amount
        return max(1, round(first * 2 ** (attempt - 1)))

    return resource
