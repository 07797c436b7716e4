"""Plot and tree lists become counts by plot, group and diameter class."""

if targets["tables"]:
    from standtable.inventory.tally import inventory_files
    from standtable.stages import tables

    rule tally_stems:
        input:
            settings=plan.settings(tables.tally_stems, reads=inventory_files(study)),
            tables=plan.inputs.made(inventory_files(study)),
        output:
            inventory=layout.inventory,
        log:
            layout.log("tally_stems"),
        localrule: True
        conda:
            "../../envs/base.yaml"
        resources:
            mem_mb=doubled_on_retry(tables.memory_mb(plan)),
            runtime=doubled_on_retry(10),
        shell:
            command(tables.tally_stems)

    rule write_observed:
        input:
            settings=plan.settings(tables.write_observed),
            inventory=layout.inventory,
        output:
            observed=layout.observed,
        log:
            layout.log("write_observed"),
        localrule: True
        conda:
            "../../envs/base.yaml"
        resources:
            mem_mb=doubled_on_retry(tables.memory_mb(plan)),
            runtime=doubled_on_retry(10),
        shell:
            command(tables.write_observed)
