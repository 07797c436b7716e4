"""The study, and what happens around a run."""

from pathlib import Path

from standtable.commands.faults import forget_faults, tell_faults_at_exit
from standtable.commands.planning.opening import open_plan, stopping_on_faults
from standtable.commands.planning.plan import growing, job_command

with stopping_on_faults():
    plan = open_plan(workflow, config, example=Path(workflow.current_basedir.get_path_or_uri(secret_free=True)).parents[1] / "config/config.yaml")
study, layout = plan.study, plan.layout


onstart:
    forget_faults(layout)


onerror:
    tell_faults_at_exit(layout)
