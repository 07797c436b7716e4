"""Places for further plots, ranked by how much they cut the stands' error."""

if targets["new_plots"]:
    from standtable.stages import new_plots, stands

    rule choose_plots:
        input:
            settings=new_plots.settings(plan),
            posterior=plan.mapped_posterior,
            inventory=[layout.inventory] if study.has_inventory else [],
            covariates=[layout.tile_covariates(tile) for tile in coverage.tiles],
            polygons=plan.inputs.made(stands.polygon_files(plan)),
        output:
            choice=layout.new_plot_choice,
            files=targets["new_plots"],
        log:
            layout.log("choose_plots"),
        conda:
            "../../envs/base.yaml"
        resources:
            mem_mb=doubled_on_retry(new_plots.memory_mb(plan)),
            runtime=doubled_on_retry(stands.whole_minutes(plan)),
        shell:
            command(new_plots.choose_plots)
