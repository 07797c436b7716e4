"""From Snakemake's command line to a checked plan."""

import atexit
import os
import shutil
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from standtable.commands import faults
from standtable.commands.installation import EXAMPLE_STUDY
from standtable.commands.planning.plan import Plan
from standtable.commands.progress import running_jobs
from standtable.files.layout import Layout
from standtable.files.locks import try_lock
from standtable.study.errors import InputError
from standtable.study.loading import load_study

_OWN_KEYS = ("study", "out", "fit")
_NEEDS = {"covariates": "plots, lidar or rasters", "exports": "plots, trees and an exports section"}
_held_locks: dict[Path, Any] = {}


@contextmanager
def stopping_on_faults() -> Iterator[None]:
    """While Snakemake parses, only an exit shows a message without a traceback."""
    try:
        yield
    except InputError as error:
        sys.exit(str(error))
    except OSError as error:
        sys.exit(faults.describe_os_error(error))


def open_plan(workflow: Any, config: Mapping[str, Any]) -> Plan:
    """Read the study named by `--configfile` or `config["study"]`, or else the example.

    The file is read again because Snakemake's parser turns the species `NO` into false. Any other
    key given by `--config`, or by a workflow that uses this one as a module, overrides the file's.
    """
    files = [] if _is_module(workflow) else list(workflow.overwrite_configfiles)
    if len(files) > 1:
        raise InputError(f"--configfile: give one study file, not {len(files)}.")
    given = workflow.config_settings.config if files else config
    path = given.get("study") or (files or [EXAMPLE_STUDY])[0]
    overrides = {key: value for key, value in given.items() if key not in _OWN_KEYS}
    out, saved_fit = Path(str(given.get("out", "results"))), None
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    if given.get("fit"):
        from standtable.commands.saved_fit import study_for_fit

        saved_fit = Path(given["fit"]).absolute()
        study = study_for_fit(saved_fit, Path(path), overrides)
    else:
        study = load_study(path, out=out, overrides=overrides)
    is_run = workflow.is_main_process and workflow.executor_plugin and not workflow.dryrun
    if is_run:
        _take_folder(Layout(out.absolute()))
    if workflow.is_main_process:
        _check(
            study, fitting=not _asked(workflow) or bool(_asked(workflow) - {"tables", "covariates"})
        )
    return Plan(study, out, saved_fit, record=bool(is_run))


def require_inputs(workflow: Any, targets: Mapping[str, Sequence[Any]]) -> None:
    """`all` makes what it can, but a target that is asked for by name must not be left out."""
    for name in sorted(_asked(workflow)):
        if name in targets and not targets[name]:
            needs = _NEEDS.get(name, "plots and trees")
            raise InputError(f"The target {name} needs {needs}. Add that to the study file.")


def _is_module(workflow: Any) -> bool:
    return len(workflow.modifier_stack) > 1


def _asked(workflow: Any) -> set[str]:
    settings = None if _is_module(workflow) else workflow.dag_settings
    return set(map(str, settings.targets)) if settings else set()


def _check(study: Any, fitting: bool) -> None:
    from standtable.commands.check import check_study  # Cluster jobs parse too, and skip this.

    findings = check_study(study, fitting=fitting)
    for warning in findings.warnings:
        faults.warn(warning)
    findings.raise_problems()


def _take_folder(layout: Layout) -> None:
    """The system releases this lock when the process ends, however it ends."""
    if layout.root not in _held_locks:
        _held_locks[layout.root] = try_lock(layout.work / "run.lock")
        if not _held_locks[layout.root]:
            del _held_locks[layout.root]
            raise InputError(
                f"{layout.root} is in use by another run. Wait for it to end, or choose another "
                "output folder."
            )
        if running_jobs(layout):
            _clear_leftovers(layout)
        faults.forget_faults(layout)
        atexit.register(faults.tell_faults, layout)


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
