"""λ and the counts at new places, each on its own: map cells or plots."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy import float32, int32, uint64
from numpy.typing import NDArray

from standtable.kernels.compiling import kernel
from standtable.kernels.randomness import stream_key
from standtable.kernels.variates import branches, fill_normal, fill_poisson, times_gamma
from standtable.kernels.vectors import exp
from standtable.models.dynamic.cap import intensity_cap
from standtable.models.dynamic.kriging import Kriging
from standtable.models.fit import Fit
from standtable.models.predictor import Places


class Intensity(NamedTuple):
    """One class's λ in trees/ha, without the plot effect, whose mean is 1."""

    draws: NDArray[float32]
    """(place, group, sample)."""
    capped: NDArray[int32]
    """(place, group): how many draws were held to the cap."""


def samples_last(fit: Fit, name: str, *dims: str) -> NDArray[float32]:
    return np.ascontiguousarray(fit.draws[name].transpose(*dims, "sample").values, float32)


class Intensities:
    def __init__(self, fit: Fit, seed: int) -> None:
        self.fit, self._seed = fit, seed
        self.groups = [str(group) for group in fit.design["group"].values]
        self.samples, self.classes = fit.draws.sizes["sample"], fit.design.sizes["dbh_class"]
        self._beta = samples_last(fit, "beta", "dbh_class", "group", "covariate")
        self._cap = np.ascontiguousarray(intensity_cap(fit.design).T, float32)
        self._kriging = Kriging(fit) if fit.model.spatial else None
        if self._kriging:
            self._loadings = samples_last(fit, "loadings", "dbh_class", "group", "field")
        self._labels: dict[tuple[str, int], NDArray[uint64]] = {}

    def by_class(self, places: Places) -> Iterator[Intensity]:
        """Class by class: krige the class's increment, and add it to those of the classes below."""
        effects = np.zeros((len(places.x), len(self.groups), self.samples), float32)
        x = np.ascontiguousarray(places.x, float32)
        weights = self._kriging.weights(places.location_m) if self._kriging else None
        for size in range(self.classes):
            if self._kriging and weights:
                loadings = self._loadings[size]
                noise = self.normal(places, "field", size, loadings.shape[1])
                _add_increment(loadings, self._kriging.draw(weights, size, noise), effects)
            draws = np.empty_like(effects)
            capped = _exponentiate(x, self._beta[size], effects, self._cap[size], draws)
            yield Intensity(draws, capped)

    def plot_effect_variance(self, area_ha: NDArray | float) -> NDArray[float32]:
        """The squared coefficient of variation of the effect on an area: (..., group, sample)."""
        patches = np.asarray(area_ha)[..., None, None] / self.fit.design.attrs["reference_area_ha"]
        return (samples_last(self.fit, "plot_effect_cv", "group") ** 2 / patches).astype(float32)

    def plot_effects(self, places: Places, variance: NDArray[float32]) -> NDArray[float32]:
        """Log-normal multipliers of mean 1, (place, group, sample), which the classes share."""
        spread = np.log1p(variance)
        return np.exp(self.normal(places, "plot effect") * np.sqrt(spread) - spread / 2)

    def size_per_ha(self) -> NDArray[float32]:
        """The negative binomial's size on one hectare, (group, sample)."""
        dispersion = samples_last(self.fit, "dispersion", "group")
        return dispersion / float32(self.fit.design.attrs["reference_area_ha"])

    def counts(
        self, places: Places, size: int, means: NDArray[float32], sizes: NDArray | None
    ) -> NDArray[int32]:
        """Poisson counts; with `sizes`, negative binomial, spoiling `means`.

        `sizes` is (group, sample), or (place, group, sample).
        """
        if sizes is not None:
            keys, sizes = self._keys(places, "clumps", size), np.asarray(sizes, float32)
            if sizes.ndim == 2:
                times_gamma(keys, sizes, means)
            else:  # As one place, whose rows are every place's groups.
                rows = (1, keys.size, self.samples)
                times_gamma(keys.reshape(1, -1), sizes.reshape(rows)[0], means.reshape(rows))
        counts = np.empty(means.shape, int32)
        fill_poisson(self._keys(places, "count", size), means, counts)
        return counts

    def normal(
        self, places: Places, purpose: str, size: int = 0, fields: int | None = None
    ) -> NDArray[float32]:
        """Standard normal numbers (place, group, sample), or (place, field, sample)."""
        keys = self._keys(places, purpose, size, fields)
        noise = np.empty((*keys.shape, self.samples), float32)
        fill_normal(keys, noise)
        return noise

    def _keys(
        self, places: Places, purpose: str, size: int, fields: int | None = None
    ) -> NDArray[uint64]:
        if (purpose, size) not in self._labels:
            rows = self.groups if fields is None else range(fields)
            labels = [stream_key(self._seed, "predictive", purpose, size, row) for row in rows]
            self._labels[purpose, size] = np.array(labels, uint64)
        return branches(places.keys, self._labels[purpose, size])


@kernel
def _add_increment(loadings: NDArray, fields: NDArray, effects: NDArray) -> None:
    """w += A v, with A (group, field, sample) and v (place, field, sample)."""
    for place in range(effects.shape[0]):
        for group in range(effects.shape[1]):
            effect = effects[place, group]
            for field in range(fields.shape[1]):
                loading, value = loadings[group, field], fields[place, field]
                for sample in range(len(effect)):
                    effect[sample] += loading[sample] * value[sample]


@kernel
def _exponentiate(
    x: NDArray, beta: NDArray, effects: NDArray, caps: NDArray, out: NDArray
) -> NDArray[int32]:
    """λ = min(exp(x'β + w), cap), with β (group, covariate, sample). Counts the capped draws."""
    capped = np.empty(out.shape[:2], int32)
    for group in range(out.shape[1]):
        for place in range(out.shape[0]):
            values, effect, cap = out[place, group], effects[place, group], caps[group]
            for sample in range(len(values)):
                values[sample] = effect[sample]
            for covariate in range(x.shape[1]):
                value, slopes = x[place, covariate], beta[group, covariate]
                for sample in range(len(values)):
                    values[sample] += value * slopes[sample]
            over = int32(0)
            for sample in range(len(values)):
                value = exp(values[sample])
                over = int32(over + (value > cap))
                values[sample] = cap if value > cap else value
            capped[place, group] = over
    return capped
