"""From an area's draws of stems and basal area to its stand table, totals and chances."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from standtable.inventory.stem_sizes import class_basal_area_m2
from standtable.models.predictor import PieceDraws
from standtable.prediction.quantities import QUANTILES, QUANTITIES, STATISTICS, quantity_of
from standtable.prediction.stands.areas import ALL
from standtable.prediction.thresholds import chance_of_passing, threshold_members
from standtable.study.errors import Findings
from standtable.study.schema import Study

DIMENSIONS = {
    "trees_per_ha": ("statistic", "group", "dbh_class"),
    "class_trees_per_ha": ("statistic", "dbh_class"),
    "basal_area_m2_ha": ("group", "dbh_class"),
    "totals": ("statistic", "total_group", "quantity"),
    "stock_per_ha": ("statistic", "total_group", "value"),
    "probability": ("threshold",),
    "drawn_trees_per_ha": ("draw", "group", "dbh_class"),
    "drawn_basal_area_m2_ha": ("draw", "group", "dbh_class"),
}


class Summariser:
    def __init__(
        self, design: xr.Dataset, samples: int, study: Study, kept_draws: int, findings: Findings
    ) -> None:
        self.stem_values, thresholds = mean_stem_values(design, findings), study.thresholds
        self._shape = samples, design.sizes["group"], design.sizes["dbh_class"]
        self._coords = {
            "statistic": STATISTICS,
            "group": design["group"].values,
            "total_group": [*design["group"].values, ALL],
            "dbh_class": design["dbh_class"].values,
            "dbh_min_cm": ("dbh_class", design["dbh_min_cm"].values),
            "dbh_max_cm": ("dbh_class", design["dbh_max_cm"].values),
            "quantity": QUANTITIES,
            "value": np.array(design["value"].values if "value" in design.dims else [], str),
            "threshold": np.array(list(thresholds), str),
            "draw": np.arange(1, kept_draws + 1),
        }
        groups, bounds = design["group"].values.tolist(), design["dbh_min_cm"].values
        self.thresholds = [
            (threshold, threshold_members(name, threshold, groups, bounds))
            for name, threshold in thresholds.items()
        ]
        self.kept = ((np.arange(kept_draws) + 0.5) * samples / max(kept_draws, 1)).astype(int)

    def amounts(self, drawn: PieceDraws) -> NDArray[np.float64]:
        """What the pieces of an area are added up as."""
        values = [] if drawn.values is None else np.moveaxis(drawn.values, -1, 0)
        expected = drawn.expected_stems, drawn.expected_basal_area_m2
        return np.array([*expected, drawn.stems, drawn.basal_area_m2, *values], np.float64)

    def empty(self, areas: int) -> dict[str, NDArray]:
        """Room for the results of that many areas."""
        nothing = self(np.zeros((4, *self._shape)))
        return {name: np.full((areas, *own.shape), np.nan) for name, own in nothing.items()}

    def dataset(self, results: dict[str, NDArray]) -> xr.Dataset:
        variables = {name: (("stand", *DIMENSIONS[name]), own) for name, own in results.items()}
        stem_value = ("group", "dbh_class", "value"), self.stem_values
        return xr.Dataset(variables | {"stem_value": stem_value}, self._coords)

    def __call__(self, amounts: NDArray[np.float64]) -> dict[str, NDArray]:
        """The arrays of `DIMENSIONS`, from figures per hectare over (sample, group, dbh_class).

        Means come from what is expected, which has less noise than the stems drawn. Without draws
        of the `values`, a stem has its class's mean.
        """
        expected, expected_basal_area, trees, basal_area, *values = amounts
        totals = _quantities(_by_group(trees), _by_group(basal_area))
        means = _mean(totals)
        for quantity, own in (
            ("trees_per_ha", expected),
            ("basal_area_m2_ha", expected_basal_area),
        ):
            means[:, QUANTITIES.index(quantity)] = _by_group(own).mean(axis=0)
        if values:
            stock = _by_group(np.stack(values, axis=-1))
            mean_stock = stock.mean(axis=0)
        else:
            stock = _by_group(trees[..., None] * self.stem_values)
            mean_stock = _by_group(expected.mean(axis=0)[None, ..., None] * self.stem_values)[0]
        chances = [
            chance_of_passing(threshold, trees[:, own].sum(axis=1), basal_area[:, own].sum(axis=1))
            for threshold, own in self.thresholds
        ]
        return {
            "trees_per_ha": _statistics(expected.mean(axis=0), trees),
            "class_trees_per_ha": _statistics(expected.sum(axis=1).mean(axis=0), trees.sum(axis=1)),
            "basal_area_m2_ha": expected_basal_area.mean(axis=0),
            "totals": _statistics(means, totals),
            "stock_per_ha": _statistics(mean_stock, stock),
            "probability": np.array(chances),
            "drawn_trees_per_ha": trees[self.kept],
            "drawn_basal_area_m2_ha": basal_area[self.kept],
        }


def mean_stem_values(design: xr.Dataset, findings: Findings) -> NDArray[np.float64]:
    """Each of `trees.values` for one stem, (group, dbh_class, value), weighted by trees/ha.

    A class with no measured stem takes the value per unit of basal area of the nearest class that
    has one: in its own group, or failing that in all groups together.
    """
    areas = class_basal_area_m2(design)
    means = np.full((*areas.shape, design.sizes.get("value", 0)), np.nan)
    place = design["stem_group"].values, design["stem_class"].values
    for column in range(means.shape[2]):
        name = str(design["value"].values[column])
        values = design["stem_value"].isel(value=column).values
        weights = design["stem_trees_per_ha"].values * np.isfinite(values)
        stems, total = np.zeros((2, *areas.shape))
        np.add.at(stems, place, weights)
        np.add.at(total, place, weights * np.nan_to_num(values))
        if not stems.any():
            findings.warnings.append(f"No fitted stem has a {name}, so its stock table is empty.")
            continue
        for group, dbh_class in np.ndindex(areas.shape):
            pool = [group] if stems[group].any() else slice(None)
            measured = np.flatnonzero(stems[pool].sum(axis=0))
            nearest = measured[np.abs(measured - dbh_class).argmin()]
            per_m2 = total[pool, nearest].sum() / (stems * areas)[pool, nearest].sum()
            means[group, dbh_class, column] = per_m2 * areas[group, dbh_class]
        if lacking := int((stems == 0).sum()):
            findings.facts.append(
                f"{name}: {lacking} of {stems.size} classes have no measured stem, and are scaled "
                "by basal area from the nearest class that has."
            )
    return means


def _by_group(draws: NDArray) -> NDArray[np.float64]:
    """Sum (sample, group, dbh_class, ...) over the classes, and add a last group for all."""
    groups = draws.sum(axis=2)
    return np.concatenate([groups, groups.sum(axis=1, keepdims=True)], axis=1)


def _quantities(trees: NDArray, basal_area: NDArray) -> NDArray[np.float64]:
    return np.stack([quantity_of(name, trees, basal_area) for name in QUANTITIES], axis=-1)


def _mean(draws: NDArray) -> NDArray[np.float64]:
    defined = np.isfinite(draws).sum(axis=0)
    return np.nansum(draws, axis=0) / np.where(defined, defined, np.nan)


def _statistics(mean: NDArray, draws: NDArray) -> NDArray[np.float64]:
    """`STATISTICS` over the first axis. A draw without trees has no diameter, and is left out."""
    ordered = np.sort(draws, axis=0)
    last = np.maximum(np.isfinite(draws).sum(axis=0) - 1, 0)
    position = np.multiply.outer(list(QUANTILES.values()), last)
    below, above = (
        np.take_along_axis(ordered, rounded(position).astype(int), axis=0)
        for rounded in (np.floor, np.ceil)
    )
    return np.concatenate([mean[None], below + (above - below) * (position % 1)])
