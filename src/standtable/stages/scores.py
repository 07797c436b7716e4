"""DIC, holdout scores and cross-validation: one job a model, and one to compare them."""

from pathlib import Path

import pandas as pd

from standtable.files.atomic import write_json
from standtable.files.layout import fit_name
from standtable.files.netcdf import read_dataset
from standtable.files.output_tables import read_output_table, write_table
from standtable.files.units import UNITS
from standtable.models.fit import Fit, load_fit
from standtable.stages.jobs.plan import Plan
from standtable.stages.jobs.step import Input, Inputs, Job, OptionalInput, Output, Outputs, step

_TABLES = ("dic", "holdout", "holdout_overall", "holdout_differences", "suspect_plots")
_FOLD_TABLES = ("cross_validation", "cross_validation_by_class", "cross_validation_differences")
_US_COLUMNS = {"trees_per_ha": "trees_per_acre", "basal_area_m2_ha": "basal_area_ft2_acre"}


def targets(plan: Plan) -> list[Path]:
    if not plan.study.has_inventory:
        return []
    return [*all_model_tables(plan), *comparison_tables(plan), plan.layout.score_summary]


def model_tables(plan: Plan, fit: str) -> list[Path]:
    names = ["holdout", "fitted", *(["cross_validation"] if plan.study.holdout.folds else [])]
    public = [plan.layout.root / "models" / fit / f"{name}.csv" for name in names]
    return [*public, plan.layout.work / "scores" / fit / "deviances.csv"]


def all_model_tables(plan: Plan) -> list[Path]:
    return [path for name in plan.study.candidates for path in model_tables(plan, fit_name(name))]


def comparison_tables(plan: Plan) -> list[Path]:
    names = _TABLES + (_FOLD_TABLES if plan.study.holdout.folds else ())
    return [plan.layout.root / "scores" / f"{name}.csv" for name in names]


def model_settings(plan: Plan, fit: str) -> str:
    return plan.settings(score_model, fit, depends_on=plan.study.holdout.folds)


@step("seed", "units", "maps.hold_covariates")
def score_model(
    job: Job,
    posterior: Input,
    folds: Inputs,
    inventory: Input,
    covariates: OptionalInput,
    tables: Outputs,
) -> None:
    from standtable.evaluation.fitted import assess_fit
    from standtable.evaluation.holdout import score_plots

    fit, counted = load_fit(posterior), read_dataset(inventory)
    values = read_dataset(covariates) if covariates else None

    def scored(fit: Fit, fold: int | None = None) -> pd.DataFrame:
        unseen = counted["fold"] == fold if fold else counted["holdout"]
        plots, hold = counted.isel(plot=unseen.values), job.study.maps.hold_covariates
        return score_plots(fit, plots, values, job.study.seed, hold=hold, fold=fold)

    made = dict(zip(("deviances", "fitted"), assess_fit(fit, job.study.seed), strict=True))
    made["holdout"] = scored(fit)
    if folds:
        made["cross_validation"] = pd.concat(
            scored(load_fit(path), k).assign(fold=k) for k, path in enumerate(folds, 1)
        )
    for path in tables:
        _write(path, made[path.stem], job.study.units)


def _knn_covariates(plan: Plan) -> list[str]:
    models = plan.study.candidates
    of_any = [name for model in models.values() for name in model.all_covariates]
    return models[plan.study.mapped_model].all_covariates or list(dict.fromkeys(of_any))


def baseline_covariates(plan: Plan) -> list[Path]:
    return [plan.layout.plot_covariates] if plan.study.has_covariates else []


def comparison_settings(plan: Plan) -> str:
    names = list(plan.study.candidates)
    return plan.settings(compare, names=names, knn_covariates=_knn_covariates(plan))


@step("seed", "units")
def compare(
    job: Job,
    models: Inputs,
    inventory: Input,
    covariates: OptionalInput,
    tables: Outputs,
    summary: Output,
    *,
    names: list[str],
    knn_covariates: list[str],
) -> None:
    from standtable.evaluation.scoreboard import ModelResults, compare_models

    results = {}
    for name in names:
        paths = {path.stem: path for path in models if path.parent.name == fit_name(name)}
        folds = paths.get("cross_validation")
        results[name] = ModelResults(
            read_output_table(paths["deviances"], ("plot_id",)),
            read_output_table(paths["holdout"], ("plot_id", "group")),
            read_output_table(folds, ("plot_id", "group")) if folds else None,
        )
    values = read_dataset(covariates) if covariates else None
    made, told = compare_models(
        results, read_dataset(inventory), values, knn_covariates, job.study.seed
    )
    job.warn(*told["warnings"])
    for path in tables:
        _write(path, made[path.stem], job.study.units)
    write_json(summary, told)


def _write(path: Path, table: pd.DataFrame, units: str) -> None:
    for metric, us in _US_COLUMNS.items() if units == "us" else ():
        for column in [column for column in table if column.endswith(metric)]:
            table[column.replace(metric, us)] = table[column] * UNITS["us"].of(metric).factor
    write_table(path, table, units=units)
