"""A move that draws each group's effect in each stand afresh from its prior.

Where a stand's plots lack a group, they only say that its logit lies under a wall. A trajectory
takes steps as short as the wall is thin, and hardly crosses the wide ground beyond it.

The groups' fields are an orthonormal set of contrasts among independent effects, one for each
group. Their mean changes no share, and is drawn here. Since the fields are centred, α takes up the
change in their mean, so its prior links the stands.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from standtable.kernels.compiling import kernel
from standtable.models.totals_first.inference.composition import Composition
from standtable.models.totals_first.inference.composition_density import Intermediates
from standtable.models.totals_first.model.terms import Layout, Stand
from standtable.sampling.hamiltonian import Point

# Under this scale, in logits, the walls are not thin. The move keeps the scale, so it may ask.
_LEAST_SCALE = 3.0


class Stands(NamedTuple):
    plots: NDArray[np.int64]  # Stand after stand
    starts: NDArray[np.int64]  # (stand, and the end) among those
    free: NDArray[np.bool_]  # (stand, group): whether its plots have none of it, or nothing else
    counts: NDArray[np.float64]  # (group, plot)
    weights: NDArray[np.float64]  # (stand): its part in the fields' mean
    precision: NDArray[np.float64]  # (group, group): α's prior's, along the groups' logits


class PureStands:
    def __init__(self, part: Composition, layout: Layout, term: Stand) -> None:
        self._part, self._term, self._stand = part, term, term.plot_nodes()
        self._number, groups = layout.terms.index(term), layout.design.sizes["group"]
        self._loadings = part.tallies.loadings[: groups - 1]
        by_group = self._loadings.reshape(groups - 1, groups, -1)[..., 0]
        self._contrasts = by_group - by_group.mean(axis=1, keepdims=True)
        self._directions = self._contrasts.T @ self._loadings  # (group, kind)
        counts = part.tallies.counts.reshape(groups, -1, len(self._stand)).sum(axis=1)
        found = np.column_stack([np.bincount(self._stand, own) > 0 for own in counts])
        free = ~found | (found.sum(axis=1, keepdims=True) == 1)
        # A plot that changed its stand between visits ties the two together.
        moved = self._stand[part.tallies.changes.pairs]
        free[moved[moved[:, 0] != moved[:, 1]]] = False
        order = np.argsort(self._stand, kind="stable")
        self._stands = Stands(
            order,
            np.searchsorted(self._stand[order], range(term.size + 1)),
            free,
            counts,
            np.bincount(self._stand, part.terms.centring[0]).astype(float),
            self._directions @ part.prior.fixed @ self._directions.T,
        )

    def move(self, point: Point, random: np.random.Generator) -> Intermediates | None:
        """What was found, for the part's `position`; or None if the move is of no use here."""
        part, found, fields = self._part, point.intermediates, len(self._contrasts)
        scale = abs(part.parameters(point.position)["scale"][self._number, 0])
        if scale < _LEAST_SCALE:
            return None
        stands, shape = self._stands, self._stands.free.shape
        effects = found.coefficients[self._term.at, :fields] @ self._contrasts
        effects += random.normal(0, scale / np.sqrt(shape[1]), (shape[0], 1))
        logits = part.tallies.log_exposure + (found.alpha + found.f @ part.tallies.loadings).T
        by_group = np.logaddexp.reduce(logits.reshape(shape[1], -1, len(found.f)), axis=1)
        slopes = self._directions @ part.prior.fixed @ (part.prior.offset - found.alpha)
        shifts = random.normal(0, scale, shape) - effects
        _keep_accepted(stands, by_group, slopes, -random.exponential(size=shape), shifts)

        change = shifts @ self._contrasts.T
        coefficients, smooth = found.coefficients.copy(), found.smooth.copy()
        coefficients[self._term.at, :fields] += change
        smooth[:, :fields] += change[self._stand] - stands.weights @ change
        alpha = found.alpha + stands.weights @ change @ self._loadings
        return found._replace(coefficients=coefficients, smooth=smooth, alpha=alpha)


@kernel
def _keep_accepted(
    stands: Stands, logits: NDArray, slopes: NDArray, needed: NDArray, shifts: NDArray
) -> None:
    """Tries the `shifts` (stand, group) in turn, and leaves 0 for those that are refused.

    `logits` is (group, plot), and `slopes` are those of α's log prior along the groups' logits.
    """
    for stand, group in np.ndindex(shifts.shape):
        if not stands.free[stand, group]:
            shifts[stand, group] = 0
            continue
        plots = stands.plots[stands.starts[stand] : stands.starts[stand + 1]]
        shift, in_mean = shifts[stand, group], shifts[stand, group] * stands.weights[stand]
        log_ratio = in_mean * (slopes[group] - in_mean * stands.precision[group, group] / 2)
        for plot in plots:
            own, others, stems = logits[group, plot], -np.inf, stands.counts[group, plot]
            for other in range(len(logits)):
                if other != group:
                    others = np.logaddexp(others, logits[other, plot])
                    stems += stands.counts[other, plot]
            log_ratio += stands.counts[group, plot] * shift
            log_ratio -= stems * (np.logaddexp(others, own + shift) - np.logaddexp(others, own))
        if log_ratio > needed[stand, group]:
            for plot in plots:
                logits[group, plot] += shift
            for other in range(len(slopes)):
                slopes[other] -= in_mean * stands.precision[group, other]
        else:
            shifts[stand, group] = 0
