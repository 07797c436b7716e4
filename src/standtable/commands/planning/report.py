"""What the report reads."""

from typing import Any

from standtable.commands.planning.plan import Plan
from standtable.covariates.outputs import CovariateFiles
from standtable.files.layout import fit_name
from standtable.products.stand_paths import StandPaths
from standtable.study.schema import Study


def report_inputs(plan: Plan, mapped_fit: str) -> dict[str, Any]:
    """All but the scores and the maps. The job sees the whole study, which the page records."""
    study, layout = plan.study, plan.layout
    folds = [None, *range(1, (study.holdout.folds or 0) + 1)]
    fits = [mapped_fit, *(fit_name(name, fold=fold) for name in study.candidates for fold in folds)]
    return {
        "job": plan.job("report.write_report", *Study.model_fields),
        "inventory": layout.inventory,
        "covariates": layout.plot_covariates if study.lidar or study.rasters else [],
        "clouds": CovariateFiles(layout).map_findings if study.lidar else [],
        "posteriors": [layout.posterior(fit) for fit in dict.fromkeys(fits)],
        "diagnostics": [layout.diagnostics(fit) for fit in dict.fromkeys(fits)],
        "stands": [StandPaths(layout).summaries, StandPaths(layout).shapes],
    }
