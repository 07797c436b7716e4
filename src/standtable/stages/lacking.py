"""The step behind a target that the study has no inputs for."""

from standtable.stages import STAGES
from standtable.stages.jobs.step import Job, Output, step
from standtable.study.errors import InputError


@step()
def refuse(job: Job, target: Output) -> None:
    needs = next(stage.needs for stage in STAGES if stage.name == target.name)
    raise InputError(f"The target {target.name} needs {needs}. Add that to the study file.")
