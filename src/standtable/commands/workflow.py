"""From Snakemake's command line to a checked plan, and from there to a run."""

import atexit
import importlib
import os
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from standtable.commands.check import check_study
from standtable.commands.installation import EXAMPLE_STUDY
from standtable.files.layout import Layout
from standtable.kernels.locks import try_lock
from standtable.stages import STAGES
from standtable.stages.example import input_files
from standtable.stages.jobs import faults
from standtable.stages.jobs.plan import Plan
from standtable.stages.jobs.progress import running_jobs
from standtable.stages.jobs.receipts import all_receipts
from standtable.stages.saved_fit import study_for_fit
from standtable.study.errors import InputError
from standtable.study.loading import load_study
from standtable.study.schema import Study
from standtable.study.wording import once_each

_OWN_KEYS = ("study", "out", "fit")
_held_locks: list[IO[str]] = []


@contextmanager
def stopping_on_faults() -> Iterator[None]:
    """While Snakemake parses, only an exit shows a message without a traceback."""
    try:
        yield
    except InputError as error:
        sys.exit(str(error))
    except OSError as error:
        sys.exit(faults.describe_os_error(error))


def open_run(workflow: Any, config: Mapping[str, Any]) -> "Run":
    """Read the study named by `--configfile` or `config["study"]`, or else the example.

    The file is read again because Snakemake's parser turns the species `NO` into false. Any other
    key given by `--config`, or by a workflow that uses this one as a module, overrides the file's.
    """
    is_module = len(workflow.modifier_stack) > 1
    files = [] if is_module else list(workflow.overwrite_configfiles)
    if len(files) > 1:
        raise InputError(f"--configfile: give one study file, not {len(files)}.")
    given = workflow.config_settings.config if files else config
    path = Path(given.get("study") or (files or [EXAMPLE_STUDY])[0]).absolute()
    overrides = {key: value for key, value in given.items() if key not in _OWN_KEYS}
    layout = Layout(Path(str(given.get("out", "results"))))
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    # In the environment, not in the command, so that a moved install reruns nothing.
    os.environ["STANDTABLE_PYTHON"] = sys.executable
    saved_fit = Path(given["fit"]).absolute() if given.get("fit") else None
    if saved_fit:
        study = study_for_fit(saved_fit, path, layout.root, overrides)
    else:
        study = load_study(path, out=layout.root, overrides=overrides)
    inputs = input_files(study, layout)
    return Run(Plan(study, path, layout, inputs, saved_fit, workflow.is_main_process))


class Run:
    """A checked study, and the files that each stage makes for it."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self._layout = plan, Layout(plan.layout.root.absolute())
        self._fit_problems = _check(plan.study) if plan.decides_reruns else []
        self.targets: dict[str, list[Path]] = {
            stage.name: importlib.import_module(f"standtable.stages.{stage.name}").targets(plan)
            for stage in STAGES
        }

    def start(self, dag: Any) -> None:
        """Take the output folder. The system releases it when this process ends, however."""
        layout = self._layout
        if self._fit_problems and any(job.rule.name == "design" for job in dag.needrun_jobs()):
            raise InputError("\n".join(self._fit_problems))
        if not (lock := try_lock(layout.work / "run.lock")):
            raise InputError(
                f"{layout.root} is in use by another run. Wait for it to end, or choose another "
                "output folder."
            )
        _held_locks.append(lock)
        if running_jobs(layout):
            _clear_leftovers(layout)
        faults.forget_faults(layout)
        os.environ[faults.TOLD_BY_RUN] = "1"
        atexit.register(faults.tell_faults, layout)

    def tell_warnings(self) -> None:
        """Those of the jobs whose results stand, whether or not they ran this time."""
        receipts = all_receipts(self._layout).values()
        for warning in once_each(text for receipt in receipts for text in receipt.warnings):
            faults.warn(warning)


def _check(study: Study) -> list[str]:
    """Raise what stops every target. Return what stops only a fit: the target is not yet known."""
    findings = check_study(study, fitting=True)
    for warning in findings.warnings:
        faults.warn(warning)
    if findings.problems and check_study(study).problems:
        findings.raise_problems()
    return findings.problems


def _clear_leftovers(layout: Layout) -> None:
    """Remove what killed jobs had half written, unless some job is still alive to finish it."""
    for path in (layout.work / "locks").glob("*"):
        if not (lock := try_lock(path)):
            return
        lock.close()
    for leftover in list(layout.root.rglob(".partial-*")):
        if leftover.is_dir():
            shutil.rmtree(leftover, ignore_errors=True)
        else:
            leftover.unlink(missing_ok=True)
