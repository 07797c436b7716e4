"""What a job is given."""

from dataclasses import dataclass
from typing import Any

from standtable.commands.progress import Progress
from standtable.files.layout import Layout
from standtable.study.schema import Study


@dataclass(frozen=True)
class Job:
    study: Study
    """Only the keys that the rule's plan named are set."""
    layout: Layout
    arguments: dict[str, Any]
    threads: int
    progress: Progress
