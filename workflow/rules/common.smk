"""The study, checked, and its output folder, locked."""

from standtable.commands.workflow import open_run, stopping_on_faults
from standtable.stages import lacking
from standtable.stages.jobs.resources import doubled_on_retry, group_tiles, prediction_memory_mb
from standtable.stages.jobs.step import command

with stopping_on_faults():
    this_run = open_run(workflow, config)
plan, targets = this_run.plan, this_run.targets
study, layout = plan.study, plan.layout


onstart:
    with stopping_on_faults():
        this_run.start()


onsuccess:
    this_run.finish()


rule refuse_target:
    """A target that the study has no inputs for says so, when it is asked for by name."""
    input:
        settings=plan.settings(lacking.refuse),
    output:
        target=layout.work / "lacking/{target}",
    log:
        layout.log("refuse_target/{target}"),
    localrule: True
    retries: 0
    conda:
        "../../envs/base.yaml"
    shell:
        command(lacking.refuse)
