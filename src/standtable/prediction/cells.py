"""A block of map cells' draws, reduced to what the maps show."""

from collections.abc import Mapping

import numpy as np
from numpy import float32
from numpy.typing import NDArray

from standtable.inventory.stem_sizes import (
    class_diameters,
    density_index,
    quadratic_mean_cm,
    stem_basal_area_m2,
)
from standtable.kernels.compiling import kernel
from standtable.kernels.quantiles import quantiles
from standtable.models.fit import Fit
from standtable.prediction.labels import QUANTITIES, STATISTICS
from standtable.prediction.predictive import Places, Predictive
from standtable.prediction.thresholds import threshold_members
from standtable.study.threshold_keys import Threshold


class CellSummariser:
    """Stems and basal area are summed within each draw, over sets of groups and classes.

    The sets are each group, and then each threshold's members.
    """

    def __init__(
        self, fit: Fit, seed: int, area_ha: float, thresholds: Mapping[str, Threshold]
    ) -> None:
        self.predictive = predictive = Predictive(fit, seed)
        self._area_ha, self._thresholds = area_ha, list(thresholds.values())
        bounds_cm, groups = fit.design["dbh_min_cm"].values, predictive.groups
        members = [np.outer(own, np.ones(len(bounds_cm), bool)) for own in np.eye(len(groups)) > 0]
        members += [threshold_members(*named, groups, bounds_cm) for named in thresholds.items()]
        self._members = np.ascontiguousarray(np.transpose(members, (2, 1, 0)))

        stems = class_diameters(fit.design, predictive.samples, seed).transpose(..., "sample")
        self._stem_m2 = np.ascontiguousarray(stems["basal_area_m2"].values.swapaxes(0, 1), float32)
        self._top_sd_m2 = stems["basal_area_sd_m2"].values[:, -1].astype(float32)
        self._top_least_m2 = float32(stem_basal_area_m2(bounds_cm[-1]))

        self._sizes = self._plot_variance = None
        if fit.model.likelihood == "negative_binomial":
            self._sizes = predictive.size_per_ha() * float32(area_ha)
        if fit.model.plot_effect:
            self._plot_variance = predictive.plot_effect_variance(area_ha)

    def summarise(self, places: Places) -> dict[str, NDArray]:
        """Arrays with the cell last, named as the variables of `predict_cells`."""
        predictive, cells = self.predictive, len(places.keys)
        groups = len(predictive.groups)
        table = np.empty((len(STATISTICS), groups, predictive.classes, cells), float32)
        sums = np.zeros((2, self._members.shape[2], cells, predictive.samples), float32)
        expected_m2, capped = np.zeros((groups, cells)), np.zeros(cells)
        exposure: NDArray | float32 = float32(self._area_ha)
        if self._plot_variance is not None:
            exposure = exposure * predictive.plot_effects(places, self._plot_variance)

        for size, intensity in enumerate(predictive.intensities(places)):
            trees, basal_area = _expectations(intensity.draws, self._stem_m2[size])
            table[3, :, size] = trees
            expected_m2 += basal_area
            capped += intensity.capped.sum(axis=1)
            means = np.multiply(intensity.draws, exposure, out=intensity.draws)
            counts = predictive.counts(places, size, means, self._sizes)
            table[:3, :, size] = quantiles(counts).swapaxes(1, 2) / self._area_ha
            stem_m2 = self._stem_m2[size][None]
            if size == predictive.classes - 1 and self._top_sd_m2.any():
                stem_m2 = self._top_stem_m2(places, counts)
            _add_stems(counts, stem_m2, self._members[size], sums)

        trees, basal_area = (_with_all(by_set[:groups]) for by_set in sums)
        diameter = _diameter_cm(trees, basal_area)
        totals = np.empty((len(QUANTITIES), len(STATISTICS), groups + 1, cells), float32)
        totals[0, :3] = quantiles(trees.astype(np.int32)) / self._area_ha
        totals[1, :3] = quantiles(basal_area) / self._area_ha
        totals[2, :3] = quantiles(diameter, skip_zeros=True)
        totals[0, 3], totals[1, 3] = _with_all(table[3].sum(axis=1)), _with_all(expected_m2)
        totals[2, 3] = diameter.sum(axis=-1) / np.maximum(np.count_nonzero(trees, axis=-1), 1)
        table[4], totals[:, 4] = table[2] - table[0], totals[:, 2] - totals[:, 0]
        chances = [
            self._chance(threshold, *sums[:, groups + number])
            for number, threshold in enumerate(self._thresholds)
        ]
        return {
            "trees_per_ha": table,
            "totals": totals,
            "chance": np.reshape(chances, (-1, cells)),
            "capped_share": capped / (groups * predictive.classes * predictive.samples),
        }

    def _top_stem_m2(self, places: Places, counts: NDArray) -> NDArray[float32]:
        """The mean basal area of each draw's stems in the open top, of which there may be few.

        Its excess over the class's lower bound is log-normal, with the mean and the variance of an
        average of that many resampled stems.
        """
        excess = np.maximum(self._stem_m2[-1] - self._top_least_m2, float32(1e-9))
        spread = np.log1p((self._top_sd_m2 / excess) ** 2 / np.maximum(counts, 1).astype(float32))
        noise = self.predictive.normal(places, "open top")
        return self._top_least_m2 + excess * np.exp(noise * np.sqrt(spread) - spread / 2)

    def _chance(self, threshold: Threshold, stems: NDArray, basal_area_m2: NDArray) -> NDArray:
        # In double precision, and rounded, so that 3 stems on 0.3 ha do not exceed 10 a hectare.
        trees = np.round(stems.astype(float) / self._area_ha, 9)
        if threshold.quantity == "trees_per_ha":
            values = trees
        elif threshold.quantity == "basal_area_m2_ha":
            values = basal_area_m2 / self._area_ha
        elif threshold.quantity == "qmd_cm":
            values = quadratic_mean_cm(stems, basal_area_m2)
        else:
            values = density_index(trees, basal_area_m2 / self._area_ha)
        return (values > threshold.above).mean(axis=-1)


def _with_all(by_group: NDArray) -> NDArray:
    return np.concatenate([by_group.sum(axis=0, keepdims=True), by_group])


def _diameter_cm(trees: NDArray[float32], basal_area_m2: NDArray[float32]) -> NDArray[float32]:
    """The quadratic mean diameter, and 0 without trees."""
    return np.sqrt(basal_area_m2 / np.maximum(trees, 1) / float32(stem_basal_area_m2(1)))


@kernel
def _expectations(intensity: NDArray, stem_m2: NDArray) -> NDArray:
    """Mean trees/ha and basal area, (2, group, cell), from λ itself: counts would add noise."""
    cells, groups, samples = intensity.shape
    means = np.empty((2, groups, cells), float32)
    for cell in range(cells):
        for group in range(groups):
            values, areas = intensity[cell, group], stem_m2[group]
            trees = basal_area = float32(0)
            for sample in range(samples):
                trees += values[sample]
                basal_area += values[sample] * areas[sample]
            means[0, group, cell], means[1, group, cell] = trees / samples, basal_area / samples
    return means


@kernel
def _add_stems(counts: NDArray, stem_m2: NDArray, members: NDArray, sums: NDArray) -> None:
    """Add one class to `sums` (2, set, cell, sample). `stem_m2` is for each cell, or for all."""
    for cell in range(counts.shape[0]):
        for group in range(counts.shape[1]):
            stems, areas = counts[cell, group], stem_m2[cell % len(stem_m2), group]
            for chosen in range(members.shape[1]):
                if members[group, chosen]:
                    trees, basal_area = sums[0, chosen, cell], sums[1, chosen, cell]
                    for sample in range(len(stems)):
                        trees[sample] += float32(stems[sample])
                        basal_area[sample] += float32(stems[sample]) * areas[sample]
