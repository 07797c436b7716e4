"""From an area's draws to its stand table, totals, stock, products, heights and chances."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from standtable.inventory.stem_values import (
    class_heights_m,
    has_heights,
    height_range_m,
    mean_stem_values,
    value_names,
)
from standtable.models.predictor import PieceDraws
from standtable.prediction.quantities import (
    QUANTILES,
    QUANTITIES,
    STATISTICS,
    amount_names,
    quantity_of,
)
from standtable.prediction.stands.areas import ALL
from standtable.prediction.thresholds import chance_of_passing, members_in, value_asked
from standtable.study.errors import Findings
from standtable.study.schema import Study

DIMENSIONS = {
    "trees_per_ha": ("statistic", "group", "dbh_class"),
    "class_trees_per_ha": ("statistic", "dbh_class"),
    "basal_area_m2_ha": ("group", "dbh_class"),
    "totals": ("statistic", "total_group", "quantity"),
    "stock_per_ha": ("statistic", "total_group", "value"),
    "class_stock_per_ha": ("statistic", "value", "group", "dbh_class"),
    "products": ("statistic", "product", "amount"),
    "sd": ("amount",),
    "probability": ("threshold",),
    "drawn_trees_per_ha": ("draw", "group", "dbh_class"),
    "drawn_basal_area_m2_ha": ("draw", "group", "dbh_class"),
    "lorey_height_m": ("statistic", "total_group"),
    "height_m": ("statistic", "group", "dbh_class"),
}


class Summariser:
    """Trees, basal area and values are summed within each draw, over sets of groups and classes.

    The sets are each group, all of them, each product, and each threshold's members.
    """

    def __init__(
        self, design: xr.Dataset, samples: int, study: Study, kept_draws: int, findings: Findings
    ) -> None:
        self._stem_values, names = mean_stem_values(design, findings), value_names(design)
        self._values, groups = len(names), design["group"].values
        self._shape = samples, len(groups), design.sizes["dbh_class"]
        self._kept = ((np.arange(kept_draws) + 0.5) * samples / max(kept_draws, 1)).astype(int)
        self._heights_m = class_heights_m(design) if has_heights(design) else None
        self._range_m = height_range_m(design) if has_heights(design) else (0, 0)
        self._thresholds = [
            (threshold, value_asked(design, name, threshold))
            for name, threshold in study.thresholds.items()
        ]
        sets: list[NDArray] = [
            np.outer(own, np.ones(self._shape[2])) for own in np.eye(len(groups))
        ]
        sets.append(np.ones(self._shape[1:]))
        for section in ("products", "thresholds"):
            named = getattr(study, section).items()
            sets += [members_in(design, f"{section}.{name}", own) for name, own in named]
        self._sets = np.reshape(sets, (len(sets), -1)).astype(float)
        self._groups = slice(len(groups) + 1)
        self._products = slice(len(groups) + 1, len(groups) + 1 + len(study.products))
        self._coords = {
            "statistic": STATISTICS,
            "group": groups,
            "total_group": [*groups, ALL],
            "dbh_class": design["dbh_class"].values,
            "dbh_min_cm": ("dbh_class", design["dbh_min_cm"].values),
            "dbh_max_cm": ("dbh_class", design["dbh_max_cm"].values),
            "quantity": QUANTITIES,
            "value": np.array(names, str),
            "amount": amount_names(names),
            "product": np.array(list(study.products), str),
            "threshold": np.array(list(study.thresholds), str),
            "draw": np.arange(1, kept_draws + 1),
        }

    def amounts(self, drawn: PieceDraws) -> NDArray[np.float64]:
        """What the pieces of an area are added up as."""
        values = [] if drawn.values is None else list(np.moveaxis(drawn.values, -1, 0))
        expected = drawn.expected_stems, drawn.expected_basal_area_m2
        return np.array([*expected, drawn.stems, drawn.basal_area_m2, *values], np.float64)

    def empty(self, areas: int) -> dict[str, NDArray]:
        """Room for the results of that many areas."""
        nothing = self(np.zeros((4, *self._shape)))
        return {name: np.full((areas, *own.shape), np.nan) for name, own in nothing.items()}

    def dataset(self, results: dict[str, NDArray]) -> xr.Dataset:
        variables = {name: (("stand", *DIMENSIONS[name]), own) for name, own in results.items()}
        stem_value = ("group", "dbh_class", "value"), self._stem_values[..., : self._values]
        return xr.Dataset(variables | {"stem_value": stem_value}, self._coords)

    def __call__(self, amounts: NDArray[np.float64]) -> dict[str, NDArray]:
        """The arrays of `DIMENSIONS`, from `amounts` per hectare."""
        means, draws = self._by_class(amounts)
        shown, groups, products = 2 + self._values, self._groups, self._products
        mean_sums = means.reshape(len(means), -1) @ self._sets.T
        sums = self._sets @ draws.reshape(len(draws), -1, draws.shape[-1])

        totals = np.array([quantity_of(name, *sums[:2, groups]) for name in QUANTITIES])
        mean_totals = np.concatenate([mean_sums[:2, groups], _mean(totals[2:])])
        by_set = _statistics(mean_sums[:shown], sums[:shown]).swapaxes(1, 2)
        chances = [
            chance_of_passing(threshold, own[0], own[1], None if value is None else own[2 + value])
            for (threshold, value), own in zip(
                self._thresholds, sums[:, products.stop :].swapaxes(0, 1), strict=True
            )
        ]
        found = {
            "trees_per_ha": _statistics(means[0], draws[0]),
            "class_trees_per_ha": _statistics(means[0].sum(axis=0), draws[0].sum(axis=0)),
            "basal_area_m2_ha": means[1],
            "totals": _statistics(mean_totals, totals).swapaxes(1, 2),
            "stock_per_ha": by_set[:, groups, 2:],
            "class_stock_per_ha": _statistics(means[2:shown], draws[2:shown]),
            "products": by_set[:, products],
            "sd": sums[:shown, groups.stop - 1].std(axis=-1),
            "probability": np.array(chances),
            "drawn_trees_per_ha": amounts[2, self._kept],
            "drawn_basal_area_m2_ha": amounts[3, self._kept],
        }
        if self._heights_m is None:
            return found
        # A class that no draw has stems in is as much above its usual height as the others are.
        usual = self._heights_m.ravel() @ draws[1].reshape(-1, draws.shape[-1])
        lift = np.nan_to_num(_ratio(sums[-1, groups.stop - 1], usual), nan=1)
        rare = _ratio(draws[-1], draws[1], otherwise=self._heights_m[..., None] * lift)
        heights = {"lorey_height_m": _ratio(sums[-1, groups], sums[1, groups]), "height_m": rare}
        for name, drawn in heights.items():
            found[name] = _statistics(_mean(held := drawn.clip(*self._range_m)), held)
        return found

    def _by_class(self, amounts: NDArray[np.float64]) -> tuple[NDArray, NDArray]:
        """Means (amount, group, dbh_class) and draws (..., sample) of trees, basal area and values.

        Means come from what is expected, which has less noise than the stems drawn. Without draws
        of the values, a stem has its class's mean.
        """
        means, draws = amounts[:2].mean(axis=1), np.moveaxis(amounts[2:], 1, -1).copy()
        if len(draws) > 2:
            return np.concatenate([means, draws[2:].mean(axis=-1)]), draws
        per_stem = np.moveaxis(self._stem_values, -1, 0)
        values = per_stem[..., None] * draws[0]
        if self._heights_m is not None:
            values[-1] = self._heights_m[..., None] * draws[1]
        return np.concatenate([means, per_stem * means[0]]), np.concatenate([draws, values])


def _ratio(amount: NDArray, of: NDArray, otherwise: NDArray | float = np.nan) -> NDArray:
    return np.divide(amount, of, out=np.full(amount.shape, otherwise), where=of > 0)


def _mean(draws: NDArray) -> NDArray[np.float64]:
    defined = np.isfinite(draws)
    return _ratio(draws.sum(axis=-1, where=defined), defined.sum(axis=-1))


def _statistics(mean: NDArray, draws: NDArray) -> NDArray[np.float64]:
    """`STATISTICS` over the last axis. A draw without trees has no diameter, and is left out."""
    last = np.maximum(np.count_nonzero(np.isfinite(draws), axis=-1) - 1, 0)
    ordered, position = np.sort(draws), np.multiply.outer(last, list(QUANTILES.values()))
    below, above = (
        np.take_along_axis(ordered, rounded(position).astype(int), axis=-1)
        for rounded in (np.floor, np.ceil)
    )
    between = below + (above - below) * (position % 1)
    return np.concatenate([mean[None], np.moveaxis(between, -1, 0)])
