"""DIC, holdout scores and cross-validation: one job a model, and one to compare them."""

if targets["scores"]:
    from standtable.stages import fit, scores

    rule score_model:
        input:
            settings=lambda wildcards: scores.model_settings(plan, wildcards.model),
            posterior=layout.posterior("{model}"),
            folds=[layout.posterior(fold) for fold in fit.folds_of(study, "{model}")],
            inventory=layout.inventory,
            covariates=lambda wildcards: fit.covariates_for(plan, wildcards.model),
        output:
            tables=scores.model_tables(plan, "{model}"),
        log:
            layout.log("score_model/{model}"),
        wildcard_constraints:
            model=r"[^/]+",
        conda:
            "../../envs/base.yaml"
        resources:
            mem_mb=doubled_on_retry(prediction_memory_mb(study)),
            runtime=doubled_on_retry(prediction_memory_mb(study) / 50),
        shell:
            command(scores.score_model)

    rule compare_models:
        input:
            settings=scores.comparison_settings(plan),
            models=scores.all_model_tables(plan),
            inventory=layout.inventory,
            covariates=scores.baseline_covariates(plan),
        output:
            tables=scores.comparison_tables(plan),
            summary=layout.score_summary,
        log:
            layout.log("compare_models"),
        conda:
            "../../envs/base.yaml"
        resources:
            mem_mb=doubled_on_retry(prediction_memory_mb(study)),
            runtime=doubled_on_retry(20),
        shell:
            command(scores.compare)
