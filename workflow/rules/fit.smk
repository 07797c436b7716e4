"""Chains, doubled round by round until they pass the gate."""

from standtable.commands.planning.fit import FitPlan

fit_plan = FitPlan(plan)
fit_targets = fit_plan.targets if study.has_inventory else []
mapped_fit = fit_plan.mapped


wildcard_constraints:
    fit=r"[^/]+(/refit|/fold\d+)?",


if plan.saved_fit:

    rule adopt_fit:
        input:
            job=plan.job("fit.adopt", checksums=[plan.saved_fit], path=str(plan.saved_fit)),
        output:
            layout.posterior("{fit}"),
        log:
            layout.log("adopt_fit/{fit}"),
        localrule: True
        conda:
            "../../envs/pdal.yaml"
        shell:
            job_command("fit")

else:

    rule design:
        input:
            unpack(fit_plan.design_inputs),
        output:
            fit_plan.files.design,
        log:
            layout.log("design/{fit}"),
        localrule: True
        conda:
            "../../envs/pdal.yaml"
        shell:
            job_command("fit")

    rule chain:
        input:
            unpack(fit_plan.chain_inputs),
        output:
            fit_plan.files.reached("{length}", "{chain}"),
        log:
            layout.log("chain/{fit}/length{length}-chain{chain}"),
        conda:
            "../../envs/pdal.yaml"
        resources:
            mem_mb=growing(fit_plan.chain_memory_mb),
            runtime=growing(fit_plan.chain_minutes),
        shell:
            job_command("fit", "length", "chain")

    checkpoint gate:
        input:
            unpack(fit_plan.gate_inputs),
        output:
            fit_plan.files.verdict("{length}"),
        log:
            layout.log("gate/{fit}/length{length}"),
        conda:
            "../../envs/pdal.yaml"
        resources:
            mem_mb=growing(fit_plan.gate_memory_mb),
            runtime=growing(20),
        shell:
            job_command("fit", "length")

    rule posterior:
        input:
            job=plan.job("fit.posterior", "seed", "mcmc"),
            verdict=lambda wildcards: fit_plan.passed_gate(checkpoints.gate, wildcards),
        output:
            posterior=layout.posterior("{fit}"),
            diagnostics=layout.diagnostics("{fit}"),
        log:
            layout.log("posterior/{fit}"),
        conda:
            "../../envs/pdal.yaml"
        resources:
            mem_mb=growing(fit_plan.gate_memory_mb),
            runtime=growing(20),
        shell:
            job_command("fit")
