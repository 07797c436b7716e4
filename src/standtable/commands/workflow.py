"""From Snakemake's command line to a checked plan, and from there to a run."""

import atexit
import os
import re
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, chdir, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from snakemake.iocontainers import Wildcards

from standtable.commands.check import check_study, settled_study
from standtable.commands.installation import EXAMPLE_STUDY
from standtable.commands.slurm import watch_slurm
from standtable.files.layout import Layout
from standtable.kernels.locks import try_lock
from standtable.stages import STAGES, Stage, load_stages
from standtable.stages.example import input_files
from standtable.stages.jobs import faults
from standtable.stages.jobs.forking import LAUNCHER
from standtable.stages.jobs.launcher import launching_jobs
from standtable.stages.jobs.outdated import (
    forget_idle_jobs,
    remove_stray_work,
    set_aside_strays,
    withdraw,
)
from standtable.stages.jobs.plan import Plan
from standtable.stages.jobs.progress import running_jobs
from standtable.stages.jobs.receipts import all_receipts
from standtable.stages.jobs.record import Record
from standtable.stages.jobs.warnings import keep_input_warnings, warnings_behind
from standtable.study.errors import Findings, InputError
from standtable.study.loading import load_study
from standtable.study.schema import Study

_OWN_KEYS = ("study", "out", "fit")
_until_exit = ExitStack()
atexit.register(_until_exit.close)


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
    if not workflow.is_main_process:
        os.environ.pop(LAUNCHER, None)  # A cluster's job stays where the cluster put it.
    elif not (is_module or LAUNCHER in os.environ):
        _until_exit.enter_context(launching_jobs(layout))
    saved_fit = Path(given["fit"]).absolute() if given.get("fit") else None
    if saved_fit:
        from standtable.stages.saved_fit import study_for_fit

        study = study_for_fit(saved_fit, path, layout.root, overrides)
    else:
        study = settled_study(load_study(path, out=layout.root, overrides=overrides))
    inputs = input_files(study, layout)
    return Run(Plan(study, path, layout, inputs, saved_fit, workflow.is_main_process), workflow)


class Run:
    """A checked study, the files that each stage makes for it, and the care of their folder."""

    latest: "Run | None" = None
    """Snakemake makes the run as it parses, and `standtable run` finds it here."""

    def __init__(self, plan: Plan, workflow: Any) -> None:
        self.plan, self._workflow, self._started = plan, workflow, False
        self._layout, self._folder = Layout(plan.layout.root.absolute()), Path.cwd()
        self._checked = _check(plan.study) if plan.decides_reruns else Findings()
        stages = load_stages(modelled=plan.study.has_inventory or bool(plan.saved_fit))
        self.targets: dict[str, list[Path]] = {stage.name: [] for stage in STAGES}
        self.targets |= {name: stage.targets(plan) for name, stage in stages.items()}
        if not plan.decides_reruns:
            return
        kept = [path for s in stages.values() if hasattr(s, "keeps") for path in s.keeps(plan)]
        self._belonging = self._names(chain(kept, *self.targets.values()))
        self._record = Record(self._layout, plan.input_files())
        # Here, and not at the start, which a workflow that uses this one as a module skips.
        for name in sorted(self._belonging):
            self._record.check_free(name)
        Run.latest = self

    def start(self) -> None:
        """Take the output folder. The system releases it when this process ends, however."""
        layout, dag = self._layout, self._workflow.dag
        to_run = list(dag.needrun_jobs())
        if self._checked.problems and any(job.rule.name == "design" for job in to_run):
            raise InputError("\n".join(self._checked.problems))
        if not (lock := try_lock(layout.work / "run.lock")):
            raise InputError(
                f"{layout.root} is in use by another run. Wait for it to end, or choose another "
                "output folder."
            )
        _until_exit.enter_context(lock)
        self._started = True
        if running_jobs(layout):
            _clear_leftovers(layout)
        faults.forget_faults(layout)
        keep_input_warnings(layout, self._checked.warnings)
        os.environ[faults.TOLD_BY_RUN] = "1"
        atexit.register(self._tell_faults)
        scheduler = self._workflow.scheduler
        # Under its default limit, each job that ends leaves one more check for every second.
        if (limit := scheduler.job_rate_limiter) and (limit.max_jobs, limit.timespan) == (100, 1):
            scheduler.job_rate_limiter = None
        if submitted := next((job for job in to_run if not job.is_local), None):
            executor = scheduler.get_executor(submitted)
            watch_slurm(executor, self._workflow.executor_settings, layout)
        if not self._workflow.touch:
            self._clear_outdated(self._outputs(to_run), self._outputs(dag.jobs))

    def finish(self) -> None:
        """Tell the warnings of the jobs whose results stand, whether or not they ran this time."""
        if not self._started:  # Snakemake skips its hooks when there is nothing to do.
            with chdir(self._folder):  # Where the plan's paths start
                self.start()
        self._record.drop_remade()
        faults.forget_faults(self._layout)  # Of attempts that a retry made good
        needed = self._outputs(self._workflow.dag.jobs)
        for warning in warnings_behind(
            self._layout, sorted(map(self._layout.root.joinpath, needed))
        ):
            faults.warn(warning)
        if self.targets["stands"]:
            from standtable.stages.finished_run import note_finished_run

            with chdir(self._folder):
                note_finished_run(self.plan, self._layout, needed)

    def warnings_on_the_way(self) -> list[Path]:
        """The workbook tells these results' warnings, but the stands alone need none of them."""
        layout, asked = self.plan.layout, set(self._workflow.dag_settings.targets or ["all"])
        results = {
            "scores": layout.score_summary,
            "maps": layout.map_summary,
            "new_plots": layout.new_plot_choice,
        }
        return [
            path
            for stage, path in results.items()
            if self.targets[stage]
            and (asked & {"all", stage, "report"} if self.plan.decides_reruns else path.exists())
        ]

    def current_stages(self) -> list[Stage]:
        """Those whose every file this run has made, or found up to date."""
        seen = self._outputs(self._workflow.dag.jobs)
        files = {stage: self._names(self.targets[stage.name]) for stage in STAGES}
        return [
            stage
            for stage, names in files.items()
            if names and names <= seen and (self._layout.root / stage.result).exists()
        ]

    def outdated_note(self) -> str:
        folder = self._layout.outdated
        return f"Earlier results that no longer hold are in {folder}." if folder.exists() else ""

    def _clear_outdated(self, remade: set[str], planned: set[str]) -> None:
        record, belonging = self._record, self._belonging | planned
        for name in remade:
            record.check_free(name)
        withdraw(record, remade, planned - remade)
        if self.plan.saved_fit:
            # The folder may be that of the fit's own study, whose other results still hold.
            set_aside_strays(record, belonging, within=("maps/", "stands/", "exports/"))
        else:
            set_aside_strays(record, belonging, within=("",))
            remove_stray_work(record, belonging)
            withdraw(record, self._outdated_elsewhere(planned), planned - remade)
        forget_idle_jobs(record, planned | self._names(self.plan.settings_files))

    def _outdated_elsewhere(self, planned: set[str]) -> Iterator[str]:
        """The outputs of jobs beside this run's targets, whose settings have since changed."""
        for receipt in all_receipts(self._layout).values():
            standing = [name for name in receipt.outputs if (self._layout.root / name).exists()]
            if standing and planned.isdisjoint(receipt.outputs):
                output = str(self.plan.layout.root / standing[0])
                rule = next((own for own in self._workflow.rules if own.is_producer(output)), None)
                if rule and _settings_name(rule, output) != receipt.settings:
                    yield from receipt.outputs

    def _tell_faults(self) -> None:
        if message := faults.take_faults(self._layout) or faults.full_disk(self._layout):
            print("", *filter(None, [self.outdated_note(), message]), sep="\n", file=sys.stderr)

    def _names(self, paths: Iterable[str | Path]) -> set[str]:
        return {self._layout.relative(self._folder / path) for path in paths}

    def _outputs(self, jobs: Iterable[Any]) -> set[str]:
        return self._names(path for job in jobs for path in job.output)


def _settings_name(rule: Any, output: str) -> str | None:
    """Of the file that `rule` would now give the job for `output`, if it still has such a job."""
    given, wildcards = rule.input.settings, Wildcards(fromdict=rule.get_wildcards(output))
    try:
        return Path(given(wildcards) if callable(given) else given).name
    except LookupError:
        return None


def _check(study: Study) -> Findings:
    """Raise what stops every target. What stops only a fit stays: the target is not yet known."""
    findings = check_study(study, fitting=True)
    for warning in findings.warnings:
        faults.warn(warning)
    if findings.problems and check_study(study).problems:
        findings.raise_problems()
    return findings


def _clear_leftovers(layout: Layout) -> None:
    """Remove what killed jobs had half written, unless some job is still alive to finish it."""
    for path in (layout.work / "locks").glob("*"):
        if not (lock := try_lock(path)):
            return
        lock.close()
    for leftover in list(layout.root.rglob(".partial-*")):
        if not re.fullmatch(r"\.partial-(\w{8}|[0-9a-f]{12}(\.\w+)?)", leftover.name):
            continue
        if leftover.is_dir():
            shutil.rmtree(leftover, ignore_errors=True)
        else:
            leftover.unlink(missing_ok=True)
