"""The stands as input for the growth models FVS and ED2."""

if targets["exports"]:
    from standtable.stages import exports, stands

    rule write_exports:
        input:
            settings=plan.settings(exports.write_exports, reads=stands.polygon_files(plan)),
            posterior=plan.mapped_posterior,
            summaries=layout.stand_summaries,
            shapes=layout.stand_shapes,
        output:
            files=targets["exports"],
        log:
            layout.log("write_exports"),
        conda:
            "../../envs/base.yaml"
        resources:
            mem_mb=doubled_on_retry(1500),
            runtime=doubled_on_retry(15 + study.exports.draws),
        shell:
            command(exports.write_exports)
