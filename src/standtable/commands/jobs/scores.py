"""Scores each model on its own, and then compares them all."""

import logging
from pathlib import Path

import pandas as pd

from standtable.commands.jobs.job import Job
from standtable.commands.planning.scores import ScoreFiles
from standtable.evaluation.fitted import assess_fit
from standtable.evaluation.holdout import score_plots
from standtable.evaluation.scoreboard import ModelResults, compare_models
from standtable.files.atomic import write_json
from standtable.files.layout import fit_name
from standtable.files.netcdf import read_dataset
from standtable.files.output_tables import read_output_table, write_table
from standtable.files.units import UNITS
from standtable.models.fit import Fit, load_fit

_US_COLUMNS = {"trees_per_ha": "trees_per_acre", "basal_area_m2_ha": "basal_area_ft2_acre"}


def score_model(job: Job) -> None:
    name, folds, layout = job.arguments["name"], job.arguments["folds"], job.layout
    fit, inventory = load_fit(layout.posterior(fit_name(name))), read_dataset(layout.inventory)
    covariates = read_dataset(layout.plot_covariates) if fit.model.all_covariates else None

    def scored(fit: Fit, column: str, value: int) -> pd.DataFrame:
        plots = inventory.isel(plot=inventory[column].values == value)
        hold = job.study.maps.hold_covariates
        return score_plots(fit, plots, covariates, job.study.seed, hold=hold)

    tables = dict(zip(("deviances", "fitted"), assess_fit(fit), strict=True))
    tables["holdout"] = scored(fit, "holdout", True)
    if folds:
        tables["cross_validation"] = pd.concat(
            scored(load_fit(layout.posterior(fit_name(name, fold=k))), "fold", k).assign(fold=k)
            for k in range(1, folds + 1)
        )
    for table, path in ScoreFiles(layout, folds).of_model(fit_name(name)).items():
        _write(path, tables[table], job.study.units)


def compare(job: Job) -> None:
    layout, arguments = job.layout, job.arguments
    files, results = ScoreFiles(layout, arguments["folds"]), {}
    for name in arguments["models"]:
        paths = files.of_model(fit_name(name))
        results[name] = ModelResults(
            read_output_table(paths["deviances"], ("plot_id",)),
            read_output_table(paths["holdout"], ("plot_id", "group")),
            read_output_table(paths["cross_validation"], ("plot_id", "group"))
            if files.folds
            else None,
        )
    inventory = read_dataset(layout.inventory)
    covariates = read_dataset(layout.plot_covariates) if arguments["has_covariates"] else None
    tables, summary = compare_models(
        results, inventory, covariates, arguments["knn_covariates"], job.study.seed
    )
    for warning in summary["warnings"]:
        logging.getLogger(__name__).warning(warning)
    for name, table in tables.items():
        _write(files.comparison[name], table, job.study.units)
    write_json(files.comparison["summary"], summary)


def _write(path: Path, table: pd.DataFrame, units: str) -> None:
    for metric, us in _US_COLUMNS.items() if units == "us" else ():
        for column in [column for column in table if column.endswith(metric)]:
            table[column.replace(metric, us)] = table[column] * UNITS["us"].of(metric).factor
    write_table(path, table, units=units)
