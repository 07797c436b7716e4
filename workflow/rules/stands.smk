"""Stand tables for the stands and the whole mapped area, from cells drawn jointly."""

from standtable.stages import stands

if targets["stands"]:

    rule draw_stands:
        input:
            settings=stands.draw_settings(plan),
            posterior=plan.mapped_posterior,
            covariates=[layout.tile_covariates(tile) for tile in coverage.tiles],
            polygons=plan.inputs.made(stands.polygon_files(plan)),
        output:
            summaries=layout.stand_summaries,
            shapes=layout.stand_shapes,
        log:
            layout.log("draw_stands"),
        threads: stands.threads(plan)
        conda:
            "../../envs/base.yaml"
        resources:
            mem_mb=doubled_on_retry(stands.memory_mb(plan)),
            runtime=doubled_on_retry(stands.minutes(plan)),
        shell:
            command(stands.draw_stands)

    rule write_stands:
        input:
            settings=plan.settings(stands.write_stands),
            summaries=layout.stand_summaries,
            shapes=layout.stand_shapes,
        output:
            tables=stands.tables(plan),
            geopackage=layout.stands / "stands.gpkg",
            workbook=layout.stands / "stands.xlsx",
        log:
            layout.log("write_stands"),
        conda:
            "../../envs/base.yaml"
        resources:
            mem_mb=doubled_on_retry(1500),
            runtime=doubled_on_retry(15),
        shell:
            command(stands.write_stands)
