"""Point clouds and rasters in, values on the plots and on the grid out."""

from snakemake.settings.types import DeploymentMethod

from standtable.commands.planning.covariates import CovariatePlan

with stopping_on_faults():
    covariate_plan = CovariatePlan(plan)
covariate_files = covariate_plan.files
covariates_targets = [layout.tile_covariates(tile) for tile in covariate_plan.tiles]

if study.lidar:
    covariates_targets += [covariate_files.percentiles]
    if workflow.is_main_process and DeploymentMethod.CONDA not in workflow.deployment_settings.deployment_method:
        covariate_plan.notice_missing_pdal()

    rule install_pdal:
        input:
            job=plan.job("covariates.install_pdal"),
        output:
            covariate_files.pdal("{user}"),
        log:
            layout.log("install_pdal/{user}"),
        localrule: True
        conda:
            "../../envs/pdal.yaml"
        shell:
            job_command("user")

    for batch in covariate_plan.batches_to_read():

        rule:
            name:
                f"read_clouds_{batch.name}"
            input:
                **batch.inputs,
            output:
                batch.stores,
            log:
                layout.log(f"read_clouds/{batch.name}"),
            conda:
                "../../envs/pdal.yaml"
            resources:
                mem_mb=growing(600),
                runtime=growing(batch.minutes),
            shell:
                job_command()

    rule percentile_raster:
        input:
            unpack(covariate_plan.mosaic_inputs),
        output:
            covariate_files.percentiles,
            covariate_files.map_findings,
        log:
            layout.log("percentile_raster"),
        conda:
            "../../envs/pdal.yaml"
        resources:
            mem_mb=growing(1000),
            runtime=growing(5 + len(covariate_plan.tiles) / 100),
        shell:
            job_command()


if covariate_plan.has_plots:
    covariates_targets += [covariate_files.plot_table]

    rule plot_covariates:
        input:
            unpack(covariate_plan.plot_inputs),
        output:
            layout.plot_covariates,
            covariate_files.plot_table,
        log:
            layout.log("plot_covariates"),
        conda:
            "../../envs/pdal.yaml"
        resources:
            mem_mb=growing(1200),
            runtime=growing(covariate_plan.plot_minutes),
        shell:
            job_command()


if covariate_plan.tiles:

    rule tile_covariates:
        input:
            unpack(covariate_plan.tile_inputs),
        output:
            layout.tile_covariates("{tile}"),
        log:
            layout.log("tile_covariates/{tile}"),
        group:
            group_tiles("covariate_tiles", len(covariate_plan.tiles), study.maps.tile_cells)
        conda:
            "../../envs/pdal.yaml"
        resources:
            mem_mb=growing(covariate_plan.tile_memory_mb),
            runtime=growing(covariate_plan.tile_minutes),
        shell:
            job_command("tile")
