"""What changes a place's totals after the link: a canopy beyond the plots' range, and harvests."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy import float32
from numpy.typing import NDArray

from standtable.kernels.randomness import stream
from standtable.models.fit import Fit
from standtable.models.predictor import Places
from standtable.models.totals_first.model import canopy
from standtable.models.totals_first.model.harvests import Harvests
from standtable.models.totals_first.model.terms import Layout


class Adjustments(NamedTuple):
    row: NDArray[np.int64]  # (place): of `by_row`
    by_row: NDArray[float32]  # (row, 2, total, sample): what multiplies a total, and is then added
    class_offsets: NDArray[float32]  # (place, class): added to the composition's logits


class Adjuster:
    def __init__(self, fit: Fit, layout: Layout, seed: int, year: float) -> None:
        self._layout, samples = layout, fit.draws.sizes["sample"]
        self._rule = canopy.HeightRule(layout.design)
        z = stream(seed, "beyond the plots").standard_normal((samples, canopy.EXPONENTS.shape[1]))
        self._exponents = (canopy.EXPONENTS[0] + canopy.EXPONENTS[1] * z).T
        self._calibration = fit.draws["total_balance"].values[:, None]
        self._harvests = harvests = Harvests(layout, seed, samples)
        self._harvested = cache(lambda stand: harvests.effect(stand, year).astype(float32))

    def at(self, places: Places, batch: slice) -> Adjustments:
        """Ordinary places share a row, and each place beyond the plots' range has its own."""
        design, count = self._layout.design, len(places.x)
        seen = canopy.Canopy.of(design, places.canopy, count)
        stands = self._layout.stands_of(places) if self._harvests else np.zeros(count, int)
        stands, row = np.unique(stands, return_inverse=True)
        by_row = np.array([self._harvested(int(stand))[..., batch] for stand in stands])
        by_row[:, 0] *= self._calibration
        how_far = self._rule.beyond(seen.log_heights)
        if len(beyond := np.flatnonzero(how_far.any(axis=1) | seen.bare.any(axis=1))):
            further = by_row[row[beyond]]
            further[:, 0] *= 1 - seen.bare[beyond, None]
            further[:, 0] *= self._rule.gains(how_far[beyond], self._exponents[:, batch])
            row[beyond] = len(by_row) + np.arange(len(beyond))
            by_row = np.concatenate([by_row, further])
        return Adjustments(
            row, np.ascontiguousarray(by_row), np.array(seen.class_offsets, float32, order="C")
        )
