"""One page that says what went in, which model to trust, and what the forest holds."""

from standtable.commands.planning.report import report_inputs

report_targets = []

if study.has_inventory:
    report_targets = [layout.report, stand_plan.paths.figures]

    rule write_report:
        input:
            **report_inputs(plan, mapped_fit),
            scores=scores_targets,
            maps=maps_targets,
        output:
            page=layout.report,
            figures=directory(stand_plan.paths.figures),
        log:
            layout.log("write_report"),
        conda:
            "../../envs/pdal.yaml"
        resources:
            mem_mb=growing(1500 + 100 * len(study.groups)),
            runtime=growing(15),
        shell:
            job_command()
