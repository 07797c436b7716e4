"""Point clouds and rasters in, values on the plots and on the grid out."""

from snakemake.settings.types import DeploymentMethod

from standtable.commands.planning.covariates import CovariatePlan

with stopping_on_faults():
    covariate_plan = CovariatePlan(
        plan, conda=DeploymentMethod.CONDA in workflow.deployment_settings.deployment_method
    )
covariate_files = covariate_plan.files
covariates_targets = [layout.tile_covariates(tile) for tile in covariate_plan.tiles]

if study.lidar:
    covariates_targets += [covariate_files.percentiles]

    rule install_pdal:
        input:
            job=plan.job("covariates.install_pdal"),
            wanted=covariate_files.wanted("pdal"),
        output:
            covariate_files.pdal,
        log:
            layout.log("install_pdal"),
        localrule: True
        conda:
            "../../envs/pdal.yaml"
        shell:
            job_command()

    rule read_clouds:
        input:
            unpack(covariate_plan.read_inputs),
            pdal=ancient(covariate_files.pdal),
        output:
            covariate_files.batch("{batch}"),
        log:
            layout.log("read_clouds/{batch}"),
        conda:
            "../../envs/pdal.yaml"
        resources:
            mem_mb=growing(600),
            runtime=growing(covariate_plan.read_minutes),
        shell:
            job_command("batch")

    rule points_stored:
        input:
            batches=covariate_plan.stored_inputs,
            pdal=covariate_files.pdal,
        output:
            covariate_files.stored("{user}"),
        log:
            layout.log("points_stored/{user}"),
        localrule: True
        conda:
            "../../envs/pdal.yaml"
        shell:
            "touch {output:q} 2> {log:q}"

    rule percentile_raster:
        input:
            job=covariate_plan.mosaic_job,
            tiles=[layout.tile_covariates(tile) for tile in covariate_plan.tiles],
            points=ancient(covariate_plan.stored("tiles")),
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
            points=ancient(covariate_plan.stored("plots")),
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
            points=ancient(covariate_plan.stored("tiles")),
        output:
            layout.tile_covariates("{tile}"),
        log:
            layout.log("tile_covariates/{tile}"),
        conda:
            "../../envs/pdal.yaml"
        resources:
            mem_mb=growing(covariate_plan.tile_memory_mb),
            runtime=growing(covariate_plan.tile_minutes),
        shell:
            job_command("tile")
