"""Posterior predictive maps: one job a tile, and one to join them."""

from standtable.commands.planning.maps import MapPlan

maps_targets = []

if plan.has_fit:
    with stopping_on_faults():
        map_plan = MapPlan(plan, mapped_fit, covariate_plan.grid, covariate_plan.tiles)
    maps_targets = map_plan.files

    rule map_tile:
        input:
            job=map_plan.tile_job,
            posterior=layout.posterior(mapped_fit),
            covariates=layout.tile_covariates("{tile}"),
        output:
            map_plan.tile,
        log:
            layout.log("map_tile/{tile}"),
        group:
            group_tiles("map_tiles", len(covariate_plan.tiles), study.maps.tile_cells)
        conda:
            "../../envs/pdal.yaml"
        resources:
            mem_mb=growing(map_plan.tile_memory_mb),
            runtime=growing(map_plan.tile_minutes),
        shell:
            job_command("tile")

    rule mosaic:
        input:
            job=map_plan.mosaic_job,
            posterior=layout.posterior(mapped_fit),
            tiles=map_plan.tiles,
        output:
            map_plan.files,
        log:
            layout.log("mosaic"),
        conda:
            "../../envs/pdal.yaml"
        resources:
            mem_mb=growing(map_plan.memory_mb),
            runtime=growing(map_plan.mosaic_minutes),
        shell:
            job_command()
