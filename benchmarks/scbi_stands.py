"""Do the stands' intervals hold the truth? Five random quarters of a full census as the plots.

python -m benchmarks.scbi_stands --model '{covariates: [elevation, wetness]}'
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import yaml

from benchmarks.common import fit_model
from standtable.covariates.in_memory import cell_covariates, plot_covariates
from standtable.inventory.tally import tally
from standtable.kernels.randomness import stream
from standtable.prediction.stands.polygons import predict_stands
from standtable.study.loading import load_study
from standtable.study.schema import Study

DATA = Path(__file__).parents[2] / "shared" / "data" / "scbi"
QUANTITIES = ["trees_per_ha", "basal_area_m2_ha"]


def census_by_stand(data: Path, study: Study) -> tuple[xr.DataArray, pd.DataFrame]:
    """The true trees/ha (stand, group, dbh_class), and the true totals."""
    quadrats, stems = (pd.read_csv(data / name) for name in ("quadrats.csv", "census.csv"))
    stems["trees_per_ha"] = 1 / (0.04 * stems["stand"].map(quadrats["stand"].value_counts()))
    stems["basal_area_m2_ha"] = stems["trees_per_ha"] * np.pi * (stems["dbh_mm"] / 2000) ** 2
    stems["group"] = np.where(stems["species"] == "litu", "tulip_poplar", "other")
    bounds_mm = np.round(10 * np.array(study.classes.bounds_cm[:-1]), 6)
    stems["dbh_class"] = np.searchsorted(bounds_mm, stems["dbh_mm"], "right") - 1
    table = stems.groupby(["stand", "group", "dbh_class"])["trees_per_ha"].sum().to_xarray()
    table = table.reindex(dbh_class=range(len(bounds_mm))).fillna(0).drop_vars("dbh_class")
    return table, stems.groupby("stand")[QUANTITIES].sum()


def study_of_quarter(data: Path, folder: Path, number: int, keys: dict[str, Any]) -> Study:
    quadrats, stems = (pd.read_csv(data / name) for name in ("quadrats.csv", "census.csv"))
    chosen = stream(number, "scbi quarter").choice(len(quadrats), len(quadrats) // 4, replace=False)
    plots = quadrats.iloc[np.sort(chosen)]
    plots.to_csv(folder / "plots.csv", index=False)
    stems[stems["quadrat"].isin(plots["quadrat"])].to_csv(folder / "trees.csv", index=False)
    files = {name: {"path": str(folder / f"{name}.csv")} for name in ("plots", "trees")}
    return load_study(data / "config.yaml", overrides=files | keys | {"seed": number})


def score_quarter(data: Path, study: Study) -> dict[str, float]:
    inventory = tally(study)
    fit = fit_model(study, study.mapped_model, inventory, plot_covariates(study))
    table, totals = census_by_stand(data, study)
    stands = predict_stands(study, fit, *cell_covariates(study)).data.sel(stand=list(totals.index))
    scores = {}
    for quantity in QUANTITIES:
        predicted = stands["totals"].sel(total_group="all", quantity=quantity).to_pandas()
        for level, ends in ((95, ("lower", "upper")), (50, ("lower_50", "upper_50"))):
            # A true count on an interval's end is inside, whatever the rounding of the areas.
            lower, upper = predicted[ends[0]] * (1 - 1e-4), predicted[ends[1]] * (1 + 1e-4)
            scores[f"{quantity}: {level}% coverage"] = totals[quantity].between(lower, upper).mean()
    forest_mean = (inventory["count"] / inventory["exposure_ha"]).mean("plot")
    means = {"model": stands["trees_per_ha"].sel(statistic="mean"), "forest_mean": forest_mean}
    for name, mean in means.items():
        errors = mean - table
        scores[f"squared error by class: {name}"] = float((errors**2).mean())
        scores[f"squared error of the total: {name}"] = float(
            (errors.sum(["group", "dbh_class"]) ** 2).mean()
        )
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", default="{covariates: [elevation, wetness]}", help="as YAML")
    parser.add_argument("--mcmc", default="{}", help="the study's mcmc section, as YAML")
    parser.add_argument("--quarters", type=int, default=5)
    parser.add_argument("--data", type=Path, default=DATA)
    given = parser.parse_args()
    if not given.data.is_dir():
        parser.exit(message=f"Skipped: the census is not in {given.data}.\n")
    keys = {
        "models": {"spatial_terrain": None, "tested": yaml.safe_load(given.model)},
        "maps": {"model": "tested"},
        "mcmc": yaml.safe_load(given.mcmc),
    }
    results = {}
    for number in range(1, given.quarters + 1):
        with tempfile.TemporaryDirectory() as folder:
            study = study_of_quarter(given.data, Path(folder), number, keys)
            results[number] = score_quarter(given.data, study)
        print(f"Quarter {number} of {given.quarters} is done.", flush=True)
    table = pd.DataFrame(results)
    print(table.assign(mean=table.mean(axis=1)).round(3).to_string())


if __name__ == "__main__":
    main()
