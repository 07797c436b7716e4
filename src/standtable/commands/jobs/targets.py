"""The job behind a target that the study has no inputs for."""

from standtable.commands.jobs.job import Job
from standtable.study.errors import InputError

_NEEDS = {"covariates": "plots, lidar or rasters", "exports": "plots, trees and an exports section"}


def refuse(job: Job, target: str) -> None:
    needs = _NEEDS.get(target, "plots and trees")
    raise InputError(f"The target {target} needs {needs}. Add that to the study file.")
