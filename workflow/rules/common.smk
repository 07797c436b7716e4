"""The study, checked, and its output folder, locked."""

from standtable.commands.planning.opening import open_plan, start_run, stopping_on_faults
from standtable.commands.planning.plan import group_tiles, growing, job_command

with stopping_on_faults():
    plan = open_plan(workflow, config)
study, layout = plan.study, plan.layout


onstart:
    with stopping_on_faults():
        start_run(workflow, plan)


rule refuse_target:
    """A target that the study has no inputs for says so, when it is asked for by name."""
    input:
        job=plan.job("targets.refuse"),
    output:
        layout.work / "lacking/{target}",
    log:
        layout.log("refuse_target/{target}"),
    localrule: True
    retries: 0
    conda:
        "../../envs/pdal.yaml"
    shell:
        job_command("target")
