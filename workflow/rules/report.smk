"""One page that says what went in, which model to trust, and what the forest holds."""

if targets["report"]:
    from standtable.stages import fit
    from standtable.stages.report import covariate_files, write_report

    rule write_report:
        input:
            settings=plan.settings(write_report),
            tables=layout.inventory,
            covariates=covariate_files(plan),
            fits=[path for name in fit.all_fits(plan) for path in (layout.posterior(name), layout.diagnostics(name))],
            scores=targets["scores"],
            maps=targets["maps"],
            stands=[layout.stand_summaries, layout.stand_shapes] if plan.is_mapped else [],
            new_plots=[layout.new_plot_choice] if targets["new_plots"] else [],
        output:
            page=layout.report,
        log:
            layout.log("write_report"),
        conda:
            "../../envs/base.yaml"
        resources:
            mem_mb=doubled_on_retry(1500 + 100 * len(study.groups)),
            runtime=doubled_on_retry(15),
        shell:
            command(write_report)
