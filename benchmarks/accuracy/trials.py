"""Fitting the model and the baselines to the same plots, and gathering what they predict."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from benchmarks.accuracy.measures import BASELINE, MEAN, NAMES
from benchmarks.common import effective_sizes, study_design
from standtable.covariates.in_memory import cell_covariates, plot_covariates
from standtable.evaluation.baselines import baseline_means
from standtable.evaluation.holdout import predict_plots
from standtable.files.grid import Grid
from standtable.inventory.estimates import plot_totals
from standtable.inventory.tally import tally
from standtable.models.design import resolve_covariates
from standtable.models.fit import Fit
from standtable.models.fitting import sample_posterior
from standtable.prediction.stands.polygons import predict_stands
from standtable.study.document import read_document
from standtable.study.errors import InputError
from standtable.study.loading import load_study
from standtable.study.model_keys import Model
from standtable.study.schema import Study

_TESTED = "tested"
_TABLE = ("area", "group", "dbh_class")


class Gate(NamedTuple):
    draws: int
    worst_over_median: float


@dataclass(frozen=True)
class Trial:
    model: dict[str, Any] | None
    mcmc: dict[str, Any]
    seed: int
    samples: list[int]
    gates: list[Gate | None]
    """Each fit adds its own, or None if it failed."""

    def open(self, path: Path, **keys: Any) -> "Forest":
        """The study in `path` with `keys` merged over it, and the tested model as its only one."""
        models = dict.fromkeys(read_document(path).data.get("models", ()))
        models[_TESTED] = self.model or {"form": "totals_first"}
        maps = keys.pop("maps", {}) | {"model": _TESTED}
        keys |= {"models": models, "maps": maps, "mcmc": self.mcmc, "seed": self.seed}
        return Forest(self, load_study(path, overrides=keys))


@dataclass(frozen=True)
class Forest:
    trial: Trial
    study: Study

    @cached_property
    def inventory(self) -> xr.Dataset:
        return tally(self.study)

    @cached_property
    def covariates(self) -> xr.Dataset | None:
        return plot_covariates(self.study) if self.study.has_covariates else None

    @cached_property
    def names(self) -> list[str]:
        """The baselines' covariates: the model's, or all of them if it has none."""
        if self.covariates is None:
            return []
        models = self.study.candidates[_TESTED], Model(form="totals_first")
        own, every = (resolve_covariates(model, self.covariates).all_covariates for model in models)
        return own or every

    @cached_property
    def cells(self) -> tuple[Grid, xr.Dataset]:
        return cell_covariates(self.study)

    def fit(self, chosen: NDArray[np.bool_]) -> Fit:
        study, gates = self.study, self.trial.gates
        design = study_design(study, _TESTED, self.inventory, self.covariates, chosen)
        try:
            tree = sample_posterior(design, study.mcmc, study.seed)
        except InputError:
            gates.append(None)
            raise
        posterior = tree["posterior"].to_dataset()
        sizes = effective_sizes(posterior)
        gates.append(Gate(posterior.sizes["draw"], sizes.min() / np.median(sizes)))
        return Fit.from_tree(tree)

    def tallied(self, chosen: NDArray[np.bool_]) -> xr.Dataset:
        plots = self.inventory.isel(plot=chosen)
        totals = plot_totals(plots).values[:, -1]
        return figures(plots["plot"], (plots["count"] / plots["exposure_ha"]).values, totals)

    def stands(self, fit: Fit) -> xr.Dataset:
        """What the target `stands` gives, whose last area is the whole."""
        return predict_stands(self.study, fit, *self.cells).data

    def model_at_plots(self, fit: Fit, chosen: NDArray[np.bool_]) -> xr.Dataset:
        plots = self.inventory.isel(plot=chosen)
        scored, totals = predict_plots(fit, plots, self.covariates, self.study.seed)
        counts = scored["mean"].to_numpy().reshape(plots["count"].shape)
        draws = totals[list(NAMES)].sum("group").to_dataarray()
        draws = draws.transpose("sample", "plot", "variable").values
        bounds = np.quantile(draws, [0.025, 0.975], axis=0)
        return figures(plots["plot"], counts / plots["exposure_ha"].values, draws.mean(0), *bounds)

    def baselines_at_plots(
        self, fitted: NDArray[np.bool_], chosen: NDArray[np.bool_]
    ) -> dict[str, xr.Dataset]:
        return self._baselines(fitted, self.inventory.isel(plot=chosen), self.covariates)

    def baselines_at_cells(self) -> tuple[dict[str, xr.Dataset], NDArray[np.float64]]:
        """From every plot; and the cells' centres (2, cell), in metres."""
        grid, cells = self.cells
        centres = (np.array([cells["column"], cells["row"]]) + 0.5) * grid.cell_m
        places = xr.Dataset(
            {"easting_m": ("plot", centres[0]), "northing_m": ("plot", centres[1])}
            | {name: ("plot", cells[name].values) for name in self.names},
            {"plot": [f"cell {number}" for number in range(cells.sizes["cell"])]},
        )
        both = None
        if self.names:
            both = xr.concat([self.covariates[self.names], places[self.names]], "plot")
        return self._baselines(~self.inventory["holdout"].values, places, both), centres

    def _baselines(
        self, fitted: NDArray[np.bool_], places: xr.Dataset, covariates: xr.Dataset | None
    ) -> dict[str, xr.Dataset]:
        plots = self.inventory.isel(plot=fitted)
        means = baseline_means(plots, places, covariates, self.names, self.study.seed)[0]
        found = {}
        for column, name in ((BASELINE, "random_forest"), (MEAN, "forest_mean")):
            classes = plots.sizes["dbh_class"]
            table, basal_area = means[name][1][..., :classes], means[name][1][..., classes]
            totals = np.column_stack([table.sum(axis=(1, 2)), basal_area.sum(axis=1)])
            found[column] = figures(places["plot"], table, totals)
        return found


def figures(areas: Any, table: NDArray, *totals: NDArray) -> xr.Dataset:
    """As `measures` reads them. `totals` is the mean, and perhaps the two bounds."""
    named = zip(("total", "lower", "upper"), totals, strict=False)
    return xr.Dataset(
        {"table": (_TABLE, table), **{name: (("area", "quantity"), v) for name, v in named}},
        {"area": np.asarray(areas, object), "quantity": list(NAMES)},
    )


def stand_figures(stands: xr.Dataset) -> xr.Dataset:
    """From `Forest.stands`, without the whole."""
    stands = stands.isel(stand=slice(-1))
    totals = stands["totals"].sel(total_group="all", quantity=list(NAMES))
    return figures(
        stands["stand"],
        stands["trees_per_ha"].sel(statistic="mean").values,
        *(totals.sel(statistic=name).values for name in ("mean", "lower", "upper")),
    )


def mean_by(data: xr.Dataset, labels: Any) -> xr.Dataset:
    """Over the equal areas that share a label. Their bounds do not add up, and are dropped."""
    data = data.drop_vars(["lower", "upper"], errors="ignore")
    by = xr.DataArray(np.asarray(labels, object), dims="area", name="label")
    return data.drop_vars("area").groupby(by).mean().rename(label="area")
