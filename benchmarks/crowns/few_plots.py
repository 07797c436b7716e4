"""Error against the number of plots: the model, with and without crowns, beside three peers.

A random sample of a forest's plots is fitted, and the others are judged by stand, or by cluster.
The crowns' starting values leave out the forest that is judged.

python -m benchmarks.crowns.few_plots [FOREST ...] [--plots 12 20] [--figure docs/few-plots.svg]
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from matplotlib import rc_context
from matplotlib.figure import Figure
from numpy.typing import NDArray

from benchmarks.accuracy import measures
from benchmarks.accuracy.measures import BASAL_AREA, TREES
from benchmarks.accuracy.trials import Trial
from benchmarks.common import REAL_DATA, SHORT_CHAINS, fit_model, print_table
from benchmarks.crowns.forests import leaving_out
from benchmarks.crowns.peers import most_similar_neighbours, ridge
from standtable.evaluation.baselines import baseline_means
from standtable.evaluation.holdout import predict_plots
from standtable.inventory.estimates import plot_totals
from standtable.inventory.stem_sizes import stem_basal_area_m2
from standtable.models.fit import Fit
from standtable.prediction.stands.polygons import predict_stands

PLOTS = {"traunstein": (12, 20, 45, 90), "quatre-montagnes": (12, 20, 45), "moellergrab": (12,)}
CROWNS, NO_CROWNS = MODELS = "standtable", "standtable without crowns"
PEERS = "random forest", "ridge regression", "most similar neighbours"
_LOOKS = {
    CROWNS: {"color": "#009E73", "marker": "o", "linewidth": 2.5},
    PEERS[0]: {"color": "#D55E00", "marker": "s", "linewidth": 1},
    PEERS[1]: {"color": "#0072B2", "marker": "^", "linewidth": 1},
    PEERS[2]: {"color": "#777777", "marker": "D", "linewidth": 1},
}
_VOLUME = "volume_m3"
_QUANTITIES = {TREES: "Trees/ha", BASAL_AREA: "Basal area", _VOLUME: "Volume"}
_MEASURES = {measures.rmse: "RMSE", measures.coverage: "inside", measures.half_width: "half-width"}
_HALF_QUADRAT_M = 10
_CHAINS = SHORT_CHAINS | {"warmup": 100, "draws": 150}


class Contest:
    """One forest, whose covariates are kept from sample to sample."""

    def __init__(self, name: str, folder: Path, mcmc: dict = _CHAINS) -> None:
        self.name, self._folder, self._is_census = name, folder, name != "quatre-montagnes"
        trees = pd.read_csv(REAL_DATA / name / "trees.csv")
        height_m = 1.3 + (trees["dbh_cm"] / (1.5 + 0.15 * trees["dbh_cm"])) ** 2
        trees[_VOLUME] = 0.45 * stem_basal_area_m2(trees["dbh_cm"]) * height_m
        trees.to_csv(folder / "trees.csv", index=False)
        keys = {"trees": {"path": str(folder / "trees.csv"), "values": [_VOLUME]}}
        keys |= {} if self._is_census else {"lidar": {"structure": True}}
        self.forest = Trial(None, mcmc, 1, [], []).open(REAL_DATA / name / "config.yaml", **keys)
        self.plots = plots = self.forest.inventory
        listed = pd.read_csv(REAL_DATA / name / "plots.csv", index_col="plot_id")
        self._listed = listed.loc[plots["plot"].values]
        self._areas = self._listed["stand" if self._is_census else "cluster"].to_numpy()
        volumes = {_VOLUME: plots["stem_value"].values[:, 0]}
        totals = plot_totals(plots).values[:, -1], plot_totals(plots, volumes).values[:, -1]
        tables = (plots["count"] / plots["exposure_ha"]).values.reshape(len(self._areas), -1)
        self._tallied = np.hstack([tables, *totals])
        """(plot, each group and class and then `_QUANTITIES`), as are all predictions."""

    def scores(self, size: int, sample: int, methods: tuple[str, ...]) -> Iterator[dict]:
        fitted = np.random.default_rng(sample).permutation(len(self._areas)) < size
        truth = self._by_area(self._tallied[~fitted], fitted)
        for method in methods:
            predict = self._model if method in MODELS else self._peer
            predicted = predict(method, fitted)
            row = {"forest": self.name, "plots": size, "sample": sample, "method": method}
            row["Error index"] = float(measures.error_index(predicted, truth))
            for measure, words in _MEASURES.items():
                for quantity, name in _QUANTITIES.items():
                    pair = (each.sel(quantity=quantity) for each in (predicted, truth))
                    row[f"{name}, {words}"] = float(measure(*pair))
            yield row

    def _by_area(self, values: NDArray, fitted: NDArray) -> xr.Dataset:
        means = pd.DataFrame(values).groupby(self._areas[~fitted]).mean()
        return _figures(means.index, *np.split(means.to_numpy(), [-len(_QUANTITIES)], axis=1))

    def _peer(self, method: str, fitted: NDArray) -> xr.Dataset:
        covariates, names = self.forest.covariates, self.forest.names
        if method == PEERS[0]:
            given = self.plots.isel(plot=fitted), self.plots.isel(plot=~fitted), covariates, names
            means = baseline_means(*given, 1)[0]["random_forest"][1]
            table, others = np.split(means, [self.plots.sizes["dbh_class"]], axis=2)
            table = table.reshape(len(table), -1)
            return self._by_area(np.column_stack([table, table.sum(1), others.sum(1)]), fitted)
        x = covariates[names].sel(plot=self.plots["plot"]).to_dataarray().values.T
        peer = ridge if method == PEERS[1] else most_similar_neighbours
        found = peer(x[fitted], self._tallied[fitted], x[~fitted], len(_QUANTITIES))
        return self._by_area(found, fitted)

    def _model(self, method: str, fitted: NDArray) -> xr.Dataset:
        study, covariates = self.forest.study, self.forest.covariates
        if method == NO_CROWNS:
            covariates = covariates.drop_vars("crowns", errors="ignore")
        (name,) = study.candidates
        with leaving_out(self.name):
            self.fit = fit_model(study, name, self.plots, covariates, fitted)
        return (self._stands if self._is_census else self._clusters)(self.fit, fitted)

    def _stands(self, fit: Fit, fitted: NDArray) -> xr.Dataset:
        """What the target `stands` gives, for each stand less its fitted quadrats."""
        study, rest = self.forest.study, self._listed[~fitted]
        centres, path = rest[["x", "y"]].to_numpy(), self._folder / "stands.gpkg"
        squares = shapely.box(*(centres - _HALF_QUADRAT_M).T, *(centres + _HALF_QUADRAT_M).T)
        gpd.GeoDataFrame(rest[["stand"]], geometry=squares, crs=study.crs).to_file(path)
        study = study.model_copy(update={"stands": study.stands.model_copy(update={"path": path})})
        stands = predict_stands(study, fit, *self.forest.cells).data.isel(stand=slice(-1))
        stands = stands.sel(total_group="all", statistic=["mean", "lower", "upper"])
        totals = stands["totals"].sel(quantity=[TREES, BASAL_AREA]), stands["stock_per_ha"]
        table = stands["trees_per_ha"].values[:, 0].reshape(stands.sizes["stand"], -1)
        return _figures(stands["stand"], table, *np.concatenate(totals, axis=2).swapaxes(0, 1))

    def _clusters(self, fit: Fit, fitted: NDArray) -> xr.Dataset:
        rest = self.plots.isel(plot=~fitted)
        scored, totals = predict_plots(fit, rest, self.forest.covariates, 1)
        table = scored["mean"].to_numpy().reshape(rest["count"].shape) / rest["exposure_ha"].values
        table = pd.DataFrame(table.reshape(len(table), -1)).groupby(self._areas[~fitted]).mean()
        draws = totals.sum("group").to_dataarray().transpose("sample", "plot", ...)
        draws = draws.groupby(xr.DataArray(self._areas[~fitted], dims="plot", name="area")).mean()
        bounds = np.quantile(draws, [0.025, 0.975], axis=0)
        return _figures(table.index, table.to_numpy(), draws.values.mean(axis=0), *bounds)


def _figures(areas: pd.Index, table: NDArray, *totals: NDArray) -> xr.Dataset:
    """As `measures` reads them. `totals` is the mean, and perhaps the two bounds."""
    named = zip(("total", "lower", "upper"), totals, strict=False)
    return xr.Dataset(
        {"table": (("area", "kind"), table), **{n: (("area", "quantity"), v) for n, v in named}},
        {"area": np.asarray(areas, object), "quantity": list(_QUANTITIES)},
    )


def draw(means: pd.DataFrame, path: Path) -> None:
    """`means` is indexed by forest, plots and method. A forest of one size is left out."""
    forests = [name for name, own in means.groupby("forest") if len(own.index.unique("plots")) > 1]
    columns = {
        "Basal area, RMSE": "Basal area: RMSE, %",
        "Trees/ha, RMSE": "Trees/ha: RMSE, %",
        "Error index": "Stand table: error index",
    }
    figure = Figure((9, 0.5 + 2.6 * len(forests)), layout="constrained")
    for name, row in zip(forests, figure.subplots(len(forests), 3, squeeze=False), strict=True):
        for (column, words), axes in zip(columns.items(), row, strict=True):
            lines = means.loc[name, column].unstack("method")
            for method, look in _LOOKS.items():
                axes.plot(lines[method].dropna(), **look, label=method, markersize=4)
            axes.set(xscale="log", xlabel="Plots", ylabel=words, ylim=(0, None))
            axes.set_xticks(lines.index, lines.index)
            axes.set_title(name, fontsize="medium")
            axes.minorticks_off()
            axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}):
        figure.savefig(path, metadata={"Date": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("forests", nargs="*", default=[*PLOTS])
    parser.add_argument("--plots", type=int, nargs="+")
    parser.add_argument("--samples", type=int, default=12)
    parser.add_argument("--figure", type=Path)
    given, rows = parser.parse_args(), []
    if not REAL_DATA.is_dir():
        parser.exit(message=f"Skipped: the studies are not in {REAL_DATA}.\n")
    warnings.simplefilter("ignore", UserWarning)
    for name in given.forests:
        with tempfile.TemporaryDirectory() as folder:
            contest = Contest(name, Path(folder))
            for size, sample in product(given.plots or PLOTS[name], range(given.samples)):
                rows += contest.scores(size, sample, MODELS + PEERS)
    means = pd.DataFrame(rows).drop(columns="sample").groupby(["forest", "plots", "method"]).mean()
    table = means.reset_index().astype(object).fillna("")
    print_table(table.columns, table.to_numpy())
    if given.figure:
        draw(means, given.figure)


if __name__ == "__main__":
    main()
