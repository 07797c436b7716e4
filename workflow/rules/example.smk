"""The example's inputs, simulated from the seed as the files that a user would bring."""

from standtable.commands.planning.example import example_files

example_targets = example_files(layout) if study.simulated else []

if study.simulated:

    rule simulate_example:
        input:
            job=plan.job("example.simulate", "seed"),
        output:
            example_targets,
        log:
            layout.log("simulate_example"),
        conda:
            "../../envs/pdal.yaml"
        threads: 2
        resources:
            mem_mb=growing(1000),
            runtime=growing(10),
        shell:
            job_command()
