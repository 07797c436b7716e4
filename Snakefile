"""Stand-table maps from field plots and airborne LiDAR."""

import os

example_targets = tables_targets = covariates_targets = fit_targets = scores_targets = []
maps_targets = stands_targets = exports_targets = report_targets = []

include: "workflow/rules/common.smk"

for stage in "example tables covariates fit scores maps stands exports report".split():
    if os.path.exists(f"{workflow.basedir}/workflow/rules/{stage}.smk"):
        include: f"workflow/rules/{stage}.smk"

for target in "tables covariates fit scores maps stands exports report".split():
    rule:
        name: target
        input: globals()[f"{target}_targets"]

rule all:
    default_target: True
    input: tables_targets, covariates_targets, fit_targets, scores_targets, maps_targets, stands_targets, exports_targets, report_targets
