"""Plot and tree lists become counts by plot, group and diameter class."""

from standtable.commands.planning.tables import plan_tables

tables_targets = []

if study.has_inventory:
    with stopping_on_faults():
        table_plan = plan_tables(plan)
    tables_targets = [layout.observed]

    rule tally_stems:
        input:
            job=table_plan.job,
            tables=plan.made(table_plan.files),
        output:
            layout.inventory,
        log:
            layout.log("tally_stems"),
        localrule: True
        conda:
            "../../envs/pdal.yaml"
        resources:
            mem_mb=growing(table_plan.memory_mb),
            runtime=growing(10),
        shell:
            job_command()

    rule write_observed:
        input:
            job=plan.job("tables.write_observed", "units"),
            inventory=layout.inventory,
        output:
            layout.observed,
        log:
            layout.log("write_observed"),
        localrule: True
        conda:
            "../../envs/pdal.yaml"
        resources:
            mem_mb=growing(table_plan.memory_mb),
            runtime=growing(10),
        shell:
            job_command()
