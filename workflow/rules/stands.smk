"""Stand tables for the stands and the whole mapped area, from cells drawn jointly."""

from standtable.commands.planning.stands import plan_stands

stands_targets = []

if plan.has_fit:
    with stopping_on_faults():
        stand_plan = plan_stands(plan, mapped_fit, covariate_plan.grid, covariate_plan.tiles)
    stands_targets = stand_plan.files

    rule draw_stands:
        input:
            job=stand_plan.job,
            posterior=layout.posterior(mapped_fit),
            covariates=[layout.tile_covariates(tile) for tile in covariate_plan.tiles],
            polygons=plan.made(stand_plan.polygons),
        output:
            summaries=stand_plan.paths.summaries,
            shapes=stand_plan.paths.shapes,
        log:
            layout.log("draw_stands"),
        conda:
            "../../envs/pdal.yaml"
        threads: stand_plan.threads
        resources:
            mem_mb=growing(stand_plan.memory_mb),
            runtime=growing(stand_plan.minutes),
        shell:
            job_command()

    rule write_stands:
        input:
            job=plan.job("stands.write_stands", "name", "simulated", "units"),
            summaries=stand_plan.paths.summaries,
            shapes=stand_plan.paths.shapes,
        output:
            stand_plan.files,
        log:
            layout.log("write_stands"),
        conda:
            "../../envs/pdal.yaml"
        resources:
            mem_mb=growing(1500),
            runtime=growing(15),
        shell:
            job_command()
