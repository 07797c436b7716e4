"""DIC, holdout scores and cross-validation: one job a model, and one to compare them."""

from standtable.commands.planning.scores import ScorePlan

scores_targets = []

if study.has_inventory:
    with stopping_on_faults():
        score_plan = ScorePlan(plan)
    scores_targets = score_plan.targets

    rule score_model:
        input:
            unpack(score_plan.model_inputs),
        output:
            **score_plan.files.of_model("{model}"),
        log:
            layout.log("score_model/{model}"),
        wildcard_constraints:
            model=r"[^/]+",
        conda:
            "../../envs/pdal.yaml"
        resources:
            mem_mb=growing(score_plan.memory_mb),
            runtime=growing(score_plan.memory_mb / 50),
        shell:
            job_command()

    rule compare_models:
        input:
            unpack(score_plan.comparison_inputs),
        output:
            **score_plan.files.comparison,
        log:
            layout.log("compare_models"),
        conda:
            "../../envs/pdal.yaml"
        resources:
            mem_mb=growing(score_plan.memory_mb),
            runtime=growing(20),
        shell:
            job_command()
