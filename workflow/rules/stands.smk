"""Stand tables for the stands and the whole mapped area, from cells drawn jointly."""

if targets["stands"]:
    from standtable.stages import stands

if targets["stands"] and stands.jobs(plan) == 1:

    rule draw_stands:
        input:
            settings=stands.settings(plan, stands.draw_stands),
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

elif targets["stands"]:
    shares = range(1, stands.jobs(plan) + 1)
    stand_parts = range(1, stands.parts(plan) + 1)

    rule overlay_stands:
        input:
            settings=stands.overlay_settings(plan),
            covariates=[layout.tile_covariates(tile) for tile in coverage.tiles],
            polygons=plan.inputs.made(stands.polygon_files(plan)),
        output:
            outlines=layout.work / "stands/outlines.parquet",
            findings=layout.work / "stands/findings.json",
            overlay=layout.work / "stands/overlay.npz",
        log:
            layout.log("overlay_stands"),
        conda:
            "../../envs/base.yaml"
        resources:
            mem_mb=doubled_on_retry(stands.whole_memory_mb(plan)),
            runtime=doubled_on_retry(stands.whole_minutes(plan)),
        shell:
            command(stands.overlay_stands)

    rule cover_cells:
        input:
            settings=lambda wildcards: stands.cover_settings(plan, wildcards.part),
            posterior=plan.mapped_posterior,
            covariates=lambda wildcards: [layout.tile_covariates(tile) for tile in stands.part_tiles(plan, wildcards.part)],
        output:
            cover=stands.part_file(plan, "cover.npz", "{part}"),
        log:
            layout.log("cover_cells/{part}"),
        conda:
            "../../envs/base.yaml"
        resources:
            mem_mb=doubled_on_retry(stands.memory_mb(plan)),
            runtime=doubled_on_retry(stands.minutes(plan)),
        shell:
            command(stands.cover_cells)

    rule deal_stands:
        input:
            settings=stands.settings(plan, stands.deal_stands),
            posterior=plan.mapped_posterior,
            outlines=rules.overlay_stands.output.outlines,
            overlay=rules.overlay_stands.output.overlay,
            covers=[stands.part_file(plan, "cover.npz", part) for part in stand_parts],
        output:
            areas=layout.work / "stands/areas.parquet",
            shares=[stands.share_file(plan, share) for share in shares],
        log:
            layout.log("deal_stands"),
        conda:
            "../../envs/base.yaml"
        resources:
            mem_mb=doubled_on_retry(stands.whole_memory_mb(plan)),
            runtime=doubled_on_retry(stands.whole_minutes(plan)),
        shell:
            command(stands.deal_stands)

    rule find_species:
        input:
            settings=lambda wildcards: stands.species_settings(plan, wildcards.part),
            posterior=plan.mapped_posterior,
            areas=rules.deal_stands.output.areas,
        output:
            species=stands.part_file(plan, "species.npz", "{part}"),
        log:
            layout.log("find_species/{part}"),
        conda:
            "../../envs/base.yaml"
        resources:
            mem_mb=doubled_on_retry(stands.memory_mb(plan)),
            runtime=doubled_on_retry(stands.minutes(plan)),
        shell:
            command(stands.find_species)

    rule draw_share:
        input:
            settings=lambda wildcards: stands.settings(plan, stands.draw_share, wildcards.share),
            posterior=plan.mapped_posterior,
            share=stands.share_file(plan, "{share}"),
        output:
            drawn=stands.drawn_file(plan, "{share}"),
        log:
            layout.log("draw_share/{share}"),
        conda:
            "../../envs/base.yaml"
        resources:
            mem_mb=doubled_on_retry(stands.memory_mb(plan)),
            runtime=doubled_on_retry(stands.minutes(plan)),
        shell:
            command(stands.draw_share)

    rule join_stands:
        input:
            settings=stands.settings(plan, stands.join_stands),
            posterior=plan.mapped_posterior,
            areas=rules.deal_stands.output.areas,
            findings=rules.overlay_stands.output.findings,
            drawn=[stands.drawn_file(plan, share) for share in shares],
            species=[stands.part_file(plan, "species.npz", part) for part in stand_parts],
        output:
            summaries=layout.stand_summaries,
            shapes=layout.stand_shapes,
        log:
            layout.log("join_stands"),
        conda:
            "../../envs/base.yaml"
        resources:
            mem_mb=doubled_on_retry(stands.whole_memory_mb(plan)),
            runtime=doubled_on_retry(stands.whole_minutes(plan)),
        shell:
            command(stands.join_stands)


if targets["stands"]:

    rule write_rows:
        input:
            settings=lambda wildcards: stands.rows_settings(plan, wildcards.part),
            summaries=layout.stand_summaries,
        output:
            rows=stands.part_file(plan, "rows.zip", "{part}"),
        log:
            layout.log("write_rows/{part}"),
        conda:
            "../../envs/base.yaml"
        resources:
            mem_mb=doubled_on_retry(stands.memory_mb(plan)),
            runtime=doubled_on_retry(stands.minutes(plan)),
        shell:
            command(stands.write_rows)

    rule write_stands:
        input:
            settings=plan.settings(stands.write_stands),
            summaries=layout.stand_summaries,
            shapes=layout.stand_shapes,
            warned_of=lambda _: this_run.warnings_on_the_way(),
            rows=[stands.part_file(plan, "rows.zip", part + 1) for part in range(stands.writers(plan))],
        output:
            tables=stands.tables(plan),
            geopackage=layout.stands / "stands.gpkg",
            workbook=layout.stands / "stands.xlsx",
        log:
            layout.log("write_stands"),
        conda:
            "../../envs/base.yaml"
        resources:
            mem_mb=doubled_on_retry(stands.whole_memory_mb(plan)),
            runtime=doubled_on_retry(stands.whole_minutes(plan)),
        shell:
            command(stands.write_stands)
