"""A block of map cells' draws, reduced to what the maps show."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy import float32
from numpy.typing import NDArray

from standtable.inventory.stem_sizes import stem_basal_area_m2
from standtable.kernels.compiling import kernel
from standtable.kernels.quantiles import quantiles
from standtable.models.fit import Fit
from standtable.models.predictor import CellDraws
from standtable.prediction.quantities import MAP_QUANTITIES, MAP_STATISTICS
from standtable.prediction.thresholds import chance_of_passing, threshold_members
from standtable.study.threshold_keys import Threshold


class CellSummariser:
    """Stems and basal area are summed within each draw, over sets of groups and classes.

    The sets are each group, and then each threshold's members.
    """

    def __init__(self, fit: Fit, area_ha: float, thresholds: Mapping[str, Threshold]) -> None:
        self._area_ha, self._thresholds = area_ha, list(thresholds.values())
        self._samples = fit.draws.sizes["sample"]
        bounds_cm, groups = fit.design["dbh_min_cm"].values, fit.design["group"].values.tolist()
        members = [np.outer(own, np.ones(len(bounds_cm), bool)) for own in np.eye(len(groups)) > 0]
        members += [threshold_members(*named, groups, bounds_cm) for named in thresholds.items()]
        self._members = np.ascontiguousarray(np.transpose(members, (2, 1, 0)))

    def summarise(self, cells: int, parts: Iterable[CellDraws]) -> dict[str, NDArray]:
        """Arrays with the cell last, named as the variables of `predict_cells`."""
        (classes, groups, sets), area_ha = self._members.shape, self._area_ha
        bounds = np.empty((3, cells, groups, classes), float32)
        means = np.empty((2, cells, groups, classes), float32)
        sums, capped = np.zeros((2, sets, cells, self._samples), float32), np.zeros(cells)
        for part in parts:
            bounds[..., part.classes] = quantiles(part.stems) / area_ha
            means[..., part.classes] = part.mean_trees_per_ha, part.mean_basal_area_m2_ha
            drawn = np.ascontiguousarray(part.stems), np.ascontiguousarray(part.basal_area_m2)
            _add_stems(*drawn, self._members[part.classes], sums)
            capped += part.capped

        trees, basal_area = (_with_all(by_set[:groups]) for by_set in sums)
        mean_trees, mean_basal_area = (_with_all(own.sum(axis=2).T) for own in means)
        diameter, stocked = _diameter_cm(trees, basal_area), np.count_nonzero(trees, axis=-1)
        # Whole numbers have their quantiles found in fewer steps.
        stems = trees.astype(part.stems.dtype, copy=False)
        totals = {
            "trees_per_ha": _statistics(mean_trees, quantiles(stems) / area_ha),
            "basal_area_m2_ha": _statistics(mean_basal_area, quantiles(basal_area) / area_ha),
            "qmd_cm": _statistics(
                diameter.sum(axis=-1) / np.maximum(stocked, 1), quantiles(diameter, skip_zeros=True)
            ),
        }
        chances = [
            chance_of_passing(threshold, *sums[:, groups + number].astype(float) / area_ha)
            for number, threshold in enumerate(self._thresholds)
        ]
        return {
            "trees_per_ha": np.moveaxis(_statistics(means[0], bounds), 1, -1),
            "totals": np.array([totals[quantity] for quantity in MAP_QUANTITIES]),
            "chance": np.reshape(chances, (-1, cells)),
            "capped_share": capped / (groups * classes * self._samples),
        }


def _statistics(mean: NDArray, bounds: NDArray) -> NDArray[float32]:
    lower, median, upper = bounds.astype(float32)
    named = {"lower": lower, "median": median, "upper": upper, "mean": mean, "range": upper - lower}
    return np.array([named[statistic] for statistic in MAP_STATISTICS], float32)


def _with_all(by_group: NDArray) -> NDArray:
    return np.concatenate([by_group.sum(axis=0, keepdims=True), by_group])


def _diameter_cm(trees: NDArray[float32], basal_area_m2: NDArray[float32]) -> NDArray[float32]:
    """The quadratic mean diameter, and 0 without trees."""
    return np.sqrt(basal_area_m2 / (trees + (trees == 0)) / float32(stem_basal_area_m2(1)))


@kernel
def _add_stems(stems: NDArray, basal_area: NDArray, members: NDArray, sums: NDArray) -> None:
    """Add to `sums` (2, set, cell, sample) the draws of the `members` (class, group, set)."""
    for cell, group, size in np.ndindex(stems.shape[:3]):
        own_stems, own_area = stems[cell, group, size], basal_area[cell, group, size]
        for chosen in range(members.shape[2]):
            if members[size, group, chosen]:
                all_stems, all_area = sums[0, chosen, cell], sums[1, chosen, cell]
                for sample in range(len(own_stems)):
                    all_stems[sample] += float32(own_stems[sample])
                    all_area[sample] += own_area[sample]
