"""The stands as input for the growth models FVS and ED2."""

from standtable.commands.planning.exports import export_files

with stopping_on_faults():
    exports_targets = export_files(plan)

if exports_targets:

    rule write_exports:
        input:
            job=plan.job("exports.write_exports", "exports", "simulated", fit=mapped_fit),
            posterior=layout.posterior(mapped_fit),
            summaries=stand_plan.paths.summaries,
            shapes=stand_plan.paths.shapes,
        output:
            [path if path.suffix else directory(path) for path in exports_targets],
        log:
            layout.log("write_exports"),
        conda:
            "../../envs/pdal.yaml"
        resources:
            mem_mb=growing(1500),
            runtime=growing(15 + study.exports.draws),
        shell:
            job_command()
