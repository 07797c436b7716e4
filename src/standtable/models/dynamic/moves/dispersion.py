"""The negative binomial's size k, drawn given λ."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from standtable.models.dynamic.arrays import ModelArrays
from standtable.models.dynamic.likelihood import log_likelihood


class DispersionMove:
    def __init__(self, arrays: ModelArrays) -> None:
        self._arrays = arrays
        # Few pairs of a count and an exposure are distinct, so few gamma functions are needed.
        self._tallies = [
            np.unique([counts[counts > 0], exposure[counts > 0]], axis=1, return_counts=True)
            for counts, exposure in zip(arrays.data.counts, arrays.data.exposure, strict=True)
        ]

    def log_density(self, group: int, log_size: float, log_rate: NDArray) -> float:
        """Of log k, given the group's log λ (m, n)."""
        arrays, data = self._arrays, self._arrays.data
        clumping = data.reference_area * np.exp(-log_size)
        (counts, exposure), repeats = self._tallies[group]
        sizes = exposure / clumping
        constant = repeats @ (gammaln(counts + sizes) - gammaln(sizes) - counts * np.log(sizes))
        return (
            log_likelihood(
                data.counts[group].ravel(), data.exposure[group].ravel(), clumping, log_rate.ravel()
            )
            + constant
            - 0.5 * ((log_size - arrays.dispersion_log_median) / arrays.dispersion_log_sd) ** 2
        )

    def __call__(self, dispersion: NDArray, log_rate: NDArray, random: np.random.Generator) -> None:
        """Slice sampling, by shrinking an interval of two prior standard deviations."""
        width = 2 * self._arrays.dispersion_log_sd
        for group, start in enumerate(np.log(dispersion)):
            level = self.log_density(group, start, log_rate[group]) - random.standard_exponential()
            low = start - width * random.random()
            high = low + width
            while high - low > 1e-6:
                trial = random.uniform(low, high)
                if self.log_density(group, trial, log_rate[group]) > level:
                    dispersion[group] = np.exp(trial)
                    break
                low, high = (trial, high) if trial < start else (low, trial)
