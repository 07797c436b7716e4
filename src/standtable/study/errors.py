"""Faults that the user can mend, shown as a message and never as a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field


class InputError(Exception):
    """A fault in the study or its files. It names the file, the row or key, and the remedy."""


@dataclass
class Findings:
    """What a reader understood, doubts and refuses, gathered to be told at once."""

    facts: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Note an InputError as a problem, and carry on after the block."""
        try:
            yield
        except InputError as error:
            if str(error) not in self.problems:
                self.problems.append(str(error))

    def raise_problems(self) -> None:
        if self.problems:
            raise InputError("\n".join(self.problems))
