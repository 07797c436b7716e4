"""The study, checked, and its output folder, locked."""

from standtable.commands.planning.opening import (
    open_plan,
    require_inputs,
    stopping_on_faults,
)
from standtable.commands.planning.plan import group_tiles, growing, job_command

with stopping_on_faults():
    plan = open_plan(workflow, config)
study, layout = plan.study, plan.layout
