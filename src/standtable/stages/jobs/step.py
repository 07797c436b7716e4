"""A step: the function that a rule runs, and all that it may know."""

import ast
import importlib
import inspect
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

from pydantic import TypeAdapter

from standtable.files.layout import Layout
from standtable.stages.jobs.progress import Progress
from standtable.study.schema import Study

# A parameter of one of these types gets the rule's input or output of the same name.
Input = Annotated[Path, "input"]
Inputs = Annotated[list[Path], "input"]
OptionalInput = Annotated[Path | None, "input"]
Output = Annotated[Path, "output"]
Outputs = Annotated[list[Path], "output"]


@dataclass(frozen=True)
class Job:
    """One run of a step."""

    study: Study
    """Reading a key that the step did not declare is an error."""
    layout: Layout
    threads: int
    progress: Progress
    warnings: list[str] = field(default_factory=list)

    def warn(self, *messages: str) -> None:
        """Shown at the end of every run, for as long as this job's results stand."""
        for message in messages:
            logging.getLogger(__name__).warning(message)
            self.warnings.append(message)


@dataclass(frozen=True)
class Step:
    """`function` takes the job, then the rule's files, and then, by keyword, its settings."""

    function: Callable[..., None]
    keys: tuple[str, ...]
    version: int
    loads: tuple[str, ...]

    @property
    def stage(self) -> str:
        return self.function.__module__.rpartition(".")[2]

    @property
    def name(self) -> str:
        return f"{self.stage}.{self.function.__name__}"

    @cached_property
    def files(self) -> dict[str, Any]:
        """Each file's name in the rule, and its type."""
        parameters = list(inspect.signature(self.function).parameters.values())[1:]
        return {p.name: p.annotation for p in parameters if p.kind != p.KEYWORD_ONLY}

    @cached_property
    def settings(self) -> dict[str, TypeAdapter]:
        parameters = inspect.signature(self.function).parameters.values()
        return {p.name: TypeAdapter(p.annotation) for p in parameters if p.kind == p.KEYWORD_ONLY}

    def load_libraries(self) -> None:
        """Carry out the function's own import statements ahead of it."""
        for name in self.loads:
            importlib.import_module(name)
        for node in ast.walk(ast.parse(inspect.getsource(self.function))):
            if isinstance(node, ast.ImportFrom):
                __import__(str(node.module), fromlist=[alias.name for alias in node.names])
            elif isinstance(node, ast.Import):
                for alias in node.names:
                    importlib.import_module(alias.name)

    def paths_in(self, words: Sequence[str]) -> dict[str, list[Path]]:
        """The files that a job's command names, as `command` spells them."""
        paths: dict[str, list[Path]] = {}
        for word in words:
            if word.startswith("--") and word[2:] in self.files:
                latest = paths[word[2:]] = []
            else:
                latest.append(Path(word))
        return paths

    def run(self, job: Job, paths: Mapping[str, list[Path]], settings: Mapping[str, Any]) -> None:
        files = {
            name: paths[name] if kind in (Inputs, Outputs) else next(iter(paths[name]), None)
            for name, kind in self.files.items()
        }
        typed = {name: kind.validate_python(settings[name]) for name, kind in self.settings.items()}
        self.function(job, **files, **typed)


def step(
    *keys: str, version: int = 1, loads: tuple[str, ...] = ()
) -> Callable[[Callable[..., None]], Step]:
    """Declare the study's keys that a step reads, such as `seed` or `maps.cell_m`.

    Its jobs rerun when one of them changes. Raise `version` when a release changes its results.
    `loads` are slow modules that what it calls will import, for later jobs to share.
    """
    return lambda function: Step(function, keys, version, loads)


def find_step(name: str) -> Step:
    stage, function = name.split(".")
    return getattr(importlib.import_module(f"standtable.stages.{stage}"), function)


def side(kind: Any) -> str:
    """Whether a file of this type is among a rule's `input` or its `output`."""
    return kind.__metadata__[0]


def command(step: Step) -> str:
    """The shell command of a rule that runs `step`."""
    words = ['"$STANDTABLE_PYTHON" -m standtable.stages.jobs', step.name]
    words += ["{input.settings:q} {log:q} {threads}"]
    words += [f"--{name} {{{side(kind)}.{name}:q}}" for name, kind in step.files.items()]
    return " ".join(words)
