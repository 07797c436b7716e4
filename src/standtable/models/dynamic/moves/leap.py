"""A leap between two readings of a big step in the intercepts, such as into an open top class.

Either the random walk takes the step, and Σ_η is large, or a field of long range takes it as its
mean. Small moves seldom cross between the two. This one proposes the field's column of A and its φ
for the other reading, and then redraws the field and all the intercepts to suit them.
"""

import enum
import functools

import numpy as np
from numpy.typing import NDArray

from standtable.models.dynamic.arrays import FREE, RANDOM_WALK, ModelArrays, Parameters
from standtable.models.dynamic.moves.leap_block import Block, dense_precision

# The block has a site × site matrix, so it is tried less often beyond the first size, and never
# beyond the second.
_CHEAP_SIZE, _MOST_SITES = 250, 1000
_LEAST_SHARE = 0.15  # of the squared steps, for a class's step to be worth a try
# These only shape the proposal. A field that takes a step has its mean about two standard
# deviations out, and a range near the longest.
_LOADING_PER_STEP, _LOADING_SPREAD, _LOG_DECAY_SPREAD, _DEGREES = 0.6, 0.25, 0.2, 3


class Outcome(enum.IntEnum):
    STAYED, MOVED, CROSSED = range(3)


class Leap:
    def __init__(self, arrays: ModelArrays, plain_beta: NDArray) -> None:
        """`plain_beta` (q, m + 1, p) is the non-spatial fit, whose steps say where to try."""
        self._arrays, prior, data = arrays, arrays.beta_prior, arrays.data
        self._precision = functools.lru_cache(2)(functools.partial(dense_precision, arrays.process))
        self._stems = np.sum(data.exposure * np.exp(plain_beta[:, 1:] @ data.x), axis=2)
        self._steps = np.diff(plain_beta[:, :, 0], axis=1)
        squares, sites = np.sum(self._steps**2, axis=0), len(arrays.process.site_plot)
        shares = squares / (squares.sum() + prior.scale)
        applies = prior.kind == RANDOM_WALK and len(prior.block_widths) == 1
        chances = shares * (shares > _LEAST_SHARE) * (applies and 0 < sites <= _MOST_SITES)
        self._chances = np.cumsum(chances) * min(1, (_CHEAP_SIZE / (sites + self._steps.size)) ** 2)

    def __call__(
        self, parameters: Parameters, log_rate: NDArray, random: np.random.Generator
    ) -> Outcome:
        """Change the parameters and log λ, or leave them. Σ_η is integrated out."""
        arrays, j = self._arrays, int(np.searchsorted(self._chances, random.random(), "right"))
        if j == len(self._chances):
            return Outcome.STAYED
        index = j * arrays.fields_per_class
        loadings, decay, gain, crosses = self._other_reading(
            j, parameters.loadings[j], parameters.decay[index], random
        )
        if not np.isfinite(gain):
            return Outcome.STAYED
        try:
            block = Block(arrays, parameters, log_rate, j, self._stems, self._precision)
            old = block.current(random)
            new, forward = block.approximate(old._replace(loadings=loadings, decay=decay), random)
            gain += block.approximate(old, None)[1] - forward
        except np.linalg.LinAlgError:  # Rates so wild that the density is nil there.
            return Outcome.STAYED
        new_rate = block.log_rate(new)
        gain += block.log_density(new, new_rate) - block.log_density(old, log_rate)
        if not np.log(random.random()) < gain:
            return Outcome.STAYED
        parameters.loadings[j], parameters.decay[index] = loadings, decay
        parameters.fields[index] = new.field[arrays.process.plot_site]
        parameters.beta[:, :, 0], log_rate[:] = new.intercepts, new_rate
        return Outcome.CROSSED if crosses else Outcome.MOVED

    def _other_reading(
        self, j: int, loadings: NDArray, decay: float, random: np.random.Generator
    ) -> tuple[NDArray, float, float, bool]:
        """A and φ, from the reading that they fit less now; the proposal's log ratio; and whether
        the reading that they fit best has changed."""
        process, prior = self._arrays.process, self._arrays.loading_prior
        lowest, highest, q = process.lowest_decay, process.highest_decay, len(loadings)
        taking = _LOADING_PER_STEP * self._steps[:, j] * np.copysign(1, self._steps[0, j])
        centres, folded = np.array([np.zeros(q), taking]), prior.kind != FREE
        small = 0.8 * np.sqrt(prior.scale) if folded else prior.sd
        spreads = np.array([small, _LOADING_SPREAD * np.sqrt(np.mean(taking**2))])

        def log_densities(column: NDArray, decay: float) -> NDArray:
            """Student's t for the column. φ is uniform, or its logarithm is exponential."""
            squares = np.sum((column - centres) ** 2, axis=1) / spreads**2
            of_column = -(_DEGREES + q) / 2 * np.log1p(squares / _DEGREES) - q * np.log(spreads)
            steep = np.log(decay / lowest) / _LOG_DECAY_SPREAD + np.log(decay * _LOG_DECAY_SPREAD)
            return of_column - [np.log((highest - lowest) / (1 + folded)), steep]

        old = log_densities(loadings[:, 0], decay)
        takes_step = int(np.log(random.random()) < old[0] - np.logaddexp(*old))
        noise = random.standard_normal(q) / np.sqrt(random.chisquare(_DEGREES) / _DEGREES)
        loadings = loadings.copy()
        loadings[:, 0] = centres[takes_step] + spreads[takes_step] * noise
        if takes_step:
            decay = lowest * np.exp(random.exponential(_LOG_DECAY_SPREAD))
        else:
            decay = random.uniform(lowest, highest)
            loadings[:, 0] *= np.sign(loadings[0, 0]) if folded else 1
        if decay >= highest or (folded and loadings[0, 0] <= 0):
            return loadings, decay, -np.inf, False
        new = log_densities(loadings[:, 0], decay)
        return (
            loadings,
            decay,
            np.logaddexp(*old) - np.logaddexp(*new),
            old.argmax() != new.argmax(),
        )
