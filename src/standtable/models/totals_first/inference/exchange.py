"""A move that exchanges variance among the nugget and the spatial terms, a pair at a time.

Plots tell the sum of two such terms far better than its parts. With many plots a trajectory can
hardly change that balance, since all of both terms' values would have to follow it.

In a pair, a site's nugget is the mean of the nuggets that lie there, and the likelihood has a
normal surrogate. That pair's steps are then accepted together on the true densities.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy import float32
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import log_ndtr, ndtri_exp

from standtable.models.totals_first.inference.composition import Composition
from standtable.models.totals_first.inference.pairs import Pair, Steps
from standtable.models.totals_first.inference.reparameterisation import Approximation
from standtable.models.totals_first.inference.totals import Totals
from standtable.models.totals_first.model.nugget import Nugget
from standtable.models.totals_first.model.terms import CompositionNugget, Layout, Space
from standtable.sampling.hamiltonian import Point

if TYPE_CHECKING:
    import xarray as xr

# With few visits a trajectory moves the scales well enough, and the move costs more than it does.
FEWEST_VISITS, _SITES_BETWEEN_MOVES = 100, 300

Rungs = tuple[int, int]


class Split(NamedTuple):
    """What the move changes. The rungs are the nugget, and then the spatial terms by range."""

    scales: NDArray  # (rung, block), positive
    coefficients: NDArray  # (coefficient, field)
    nuggets: NDArray  # (nugget, field), as they enter their plots


class Exchange(ABC):
    def __init__(
        self,
        part: Totals | Composition,
        layout: Layout,
        site: NDArray,
        areas: NDArray,
        block: NDArray,
    ) -> None:
        """`site` and `areas` are each nugget's, and `block` says whose scales each field has."""
        spaces, terms = [term for term in layout.of_kind(Space) if not term.changes], part.terms
        self._terms, self._site, self._block = list(map(layout.terms.index, spaces)), site, block
        self._rows = np.array([np.r_[term.at] for term in spaces]).T  # (site, range)
        rows = self._rows - terms.first_site
        on_site = np.bincount(site, areas, len(rows))
        self._empty = on_site == 0  # Its plot was left out, so it is lent a nugget.
        self._means = sparse.csr_array(
            (areas / on_site[site], (site, np.arange(len(site)))), (len(rows), len(site))
        )
        self._spread = np.column_stack([(on_site + self._empty) ** -0.5, terms.spread[rows]])
        neighbours = np.array(terms.neighbours[rows[:, 0]] - spaces[0].start, np.uint32)
        self.pairs: dict[Rungs, Pair] = {}
        for rungs in self._paired(len(spaces)):
            weights = terms.weights[rows[:, [rung - 1 for rung in rungs if rung]]]
            both = weights, self._spread[:, rungs]
            steps = Steps(neighbours, *(np.array(own, float32, order="C") for own in both))
            self.pairs[rungs] = Pair(steps, block)
        self.blocks = block[-1] + 1
        self.every = math.ceil(_SITES_BETWEEN_MOVES / len(rows))
        """The move is made once in so many iterations."""

    def move(
        self,
        approximation: Approximation,
        point: Point,
        turns: NDArray,
        random: np.random.Generator,
    ) -> tuple[NDArray, Any, NDArray]:
        """The leading coordinates and what was found, for the part's `position`; and how often the
        `turns` (pair, block) were accepted."""
        signed, nuggets = self._start(point, random)
        split = Split(np.abs(signed), point.intermediates.coefficients.copy(), nuggets)
        acceptance = np.empty(turns.shape)
        for number, (rungs, turn) in enumerate(zip(self.pairs, turns, strict=True)):
            given = split, rungs, turn, random
            if rungs[0]:
                acceptance[number] = self._move_ranges(*given)
            else:
                split, acceptance[number] = self._move_nugget(approximation, point, *given)
        split = split._replace(scales=np.copysign(split.scales, signed))
        return *self._finish(point, split), acceptance

    def _paired(self, ranges: int) -> list[Rungs]:
        return [(rung, rung + 1) for rung in reversed(range(ranges))]

    def _move_ranges(
        self, split: Split, rungs: Rungs, turn: NDArray, random: np.random.Generator
    ) -> NDArray:
        """Changes `split` itself. The terms' sum stays as it is, so nothing is left to check."""
        both, prior = list(rungs), self._pair_prior(split.scales, rungs)
        rows = self._rows[:, np.subtract(both, 1)]
        split.scales[both], split.coefficients[rows], acceptance = self.pairs[rungs].move(
            split.scales[both], split.coefficients[rows], None, prior, turn, random
        )
        return acceptance

    def _move_nugget(
        self,
        approximation: Approximation,
        point: Point,
        old: Split,
        rungs: Rungs,
        turn: NDArray,
        random: np.random.Generator,
    ) -> tuple[Split, NDArray]:
        means, block = self._means @ old.nuggets, self._block
        means[self._empty] = random.normal(0, old.scales[0, block], means[self._empty].shape)
        both, rows = list(rungs), self._rows[:, rungs[1] - 1]
        values = np.stack([means, old.coefficients[rows]], axis=1)
        surrogate = self._surrogate(approximation, point, old, values)
        prior = self._pair_prior(old.scales, rungs)
        moved = self.pairs[rungs].move(old.scales[both], values, surrogate, prior, turn, random)
        change, scales = moved.values - values, old.scales.copy()
        new = Split(scales, old.coefficients.copy(), old.nuggets + change[self._site, 0])
        new.scales[both], new.coefficients[rows] = moved.scales, moved.values[:, 1]

        spread, used = self._spread[~self._empty, :1], ~self._empty
        expected = _log_normal(moved.values[used, 0], spread * new.scales[0, block])
        expected -= _log_normal(means[used], spread * old.scales[0, block])
        if surrogate:
            shift = change.sum(axis=1)
            expected += np.sum((surrogate[0] - surrogate[1] * shift / 2) * shift, axis=0)
        needed = np.bincount(block, expected) - random.exponential(size=self.blocks)
        taken = self._accepted(point, old, new, needed)
        masks = taken, taken[block], taken[block]
        return Split(*map(np.where, masks, new, old)), moved.acceptance

    def _pair_prior(self, scales: NDArray, rungs: Rungs) -> Callable[[NDArray], NDArray]:
        def log_prior(pairs: NDArray) -> NDArray:
            every = np.tile(scales, (len(pairs), 1, 1))
            every[:, rungs] = pairs
            return self._log_prior(every)

        return log_prior

    def _surrogate(
        self, approximation: Approximation, point: Point, old: Split, values: NDArray
    ) -> tuple[NDArray, NDArray] | None:
        """The likelihood's slope and curvature by site, if the sums are free to change."""
        return None

    @abstractmethod
    def _start(self, point: Point, random: np.random.Generator) -> tuple[NDArray, NDArray]:
        """The signed scales, and the nuggets."""

    @abstractmethod
    def _log_prior(self, scales: NDArray) -> NDArray:
        """Of each block's `scales` (angle, rung, block), given the others at the `_start`."""

    @abstractmethod
    def _accepted(self, point: Point, old: Split, new: Split, needed: NDArray) -> NDArray:
        """The blocks in which the nuggets' and the data's log density rises by what is needed."""

    @abstractmethod
    def _finish(self, point: Point, split: Split) -> tuple[NDArray, Any]: ...


def _log_normal(values: NDArray, sd: NDArray) -> NDArray:
    return np.asarray(-np.sum(0.5 * (values / sd) ** 2 + np.log(sd), axis=0))


class TotalsExchange(Exchange):
    """A visit's nugget is what the terms leave of its total, which is drawn where it is unknown."""

    def __init__(self, part: Totals, design: "xr.Dataset", layout: Layout) -> None:
        self._part, self._layout, plots = part, layout, layout.plot_number
        areas = part.observed.patches / np.bincount(plots)[plots]
        super().__init__(part, layout, design["plot_site"].values, areas, np.arange(part.fields))

    def _paired(self, ranges: int) -> list[Rungs]:
        """A value's nugget can be so small that the longest range rivals it between neighbours.
        The ranges between are then near 0, and no variance would pass through them."""
        return [(0, rung) for rung in range(ranges, 1, -1)] + super()._paired(ranges)

    def _start(self, point: Point, random: np.random.Generator) -> tuple[NDArray, NDArray]:
        own = self._parameters = self._part.parameters(point.position)
        seen = self._part.observed
        nuggets = self._part.responses(own) - own["intercept"]
        nuggets -= point.intermediates.f
        given_last = Nugget.among(own).given_last_visit(self._layout, nuggets, seen.known)
        mean, sd = (both[~seen.known] for both in given_last)
        is_censored = seen.censored[~seen.known]
        below = log_ndtr((nuggets[~seen.known] - mean) / sd) * is_censored
        nuggets[~seen.known] = mean + sd * ndtri_exp(below - random.exponential(size=len(sd)))
        return np.vstack([own["nugget_sd"], own["scale"][self._terms]]), nuggets

    def _with_scales(self, scales: NDArray) -> dict[str, Any]:
        every = list(self._parameters["scale"])
        for term, scale in zip(self._terms, scales[1:], strict=True):
            every[term] = scale
        return self._parameters | {"nugget_sd": scales[0], "scale": every}

    def _log_prior(self, scales: NDArray) -> NDArray:
        return self._part.log_prior(self._with_scales(scales.swapaxes(0, 1)), self._terms)

    def _accepted(self, point: Point, old: Split, new: Split, needed: NDArray) -> NDArray:
        part = self._part

        def log_density(split: Split) -> NDArray:
            nugget = Nugget.among(self._with_scales(split.scales))
            mean, sd = nugget.given_last_visit(self._layout, split.nuggets, part.observed.known)
            prior = part.priors["intercept"].log_density(self._intercept(point, split))
            return np.asarray(_log_normal(split.nuggets - mean, sd) + prior)

        return np.asarray(log_density(new) - log_density(old) > needed)

    def _intercept(self, point: Point, split: Split) -> NDArray:
        """It takes up the change in what centres f."""
        sums = [own.coefficients[self._rows].sum(axis=1) for own in (split, point.intermediates)]
        change = self._part.terms.centring[0] @ (sums[0] - sums[1])[self._site]
        return np.asarray(self._parameters["intercept"] + change)

    def _finish(self, point: Point, split: Split) -> tuple[NDArray, Any]:
        parameters = self._with_scales(split.scales)
        leading = self._part.coordinates(parameters | {"intercept": self._intercept(point, split)})
        return leading, point.intermediates._replace(coefficients=split.coefficients)


class CompositionExchange(Exchange):
    def __init__(self, part: Composition, design: "xr.Dataset", layout: Layout) -> None:
        self._part, self._plot, self._visited = part, layout.plot_number, design["plot_site"].values
        first = np.unique(self._plot, return_index=True)[1]
        self._factors = design["patches"].values[:, None] ** -0.5
        self._roots = 1 / self._factors[first]
        super().__init__(
            part, layout, self._visited[first], self._roots[:, 0] ** 2, part.tallies.block
        )
        self._rungs = [layout.terms.index(layout.of_kind(CompositionNugget)[0]), *self._terms]
        sizes = np.asarray(part.scale_prior.size)[:-1].reshape(-1, self.blocks)
        self._prior = part.scale_prior._replace(size=sizes[self._rungs])
        visits = np.arange(len(self._plot))
        shape = len(self._rows), len(visits)
        self._by_site = sparse.csr_array((np.ones(len(visits)), (self._visited, visits)), shape)

    def _start(self, point: Point, random: np.random.Generator) -> tuple[NDArray, NDArray]:
        scales = self._part.parameters(point.position)["scale"][self._rungs].astype(float)
        return scales, point.intermediates.z[: len(self._roots)] * scales[
            0, self._block
        ] / self._roots

    def _surrogate(
        self, approximation: Approximation, point: Point, old: Split, values: NDArray
    ) -> tuple[NDArray, NDArray]:
        # The way back must meet the same surrogate, so it is set by what the pair leaves alone.
        others = point.intermediates.f - self._of_pair(old)
        others += (old.nuggets - values[self._site, 0])[self._plot]
        slopes, weights = self._part.surrogate(approximation, others + values.sum(1)[self._visited])
        return self._by_site @ slopes, self._by_site @ weights + 1e-6

    def _log_prior(self, scales: NDArray) -> NDArray:
        return np.asarray(self._prior.log_density(scales).sum(axis=1))

    def _accepted(self, point: Point, old: Split, new: Split, needed: NDArray) -> NDArray:
        found, part, taken = point.intermediates, self._part, np.zeros(self.blocks, bool)
        log_ratio = _log_normal(new.nuggets, new.scales[0, self._block] / self._roots)
        log_ratio -= _log_normal(old.nuggets, old.scales[0, self._block] / self._roots)
        shift = self._of_pair(new) - self._of_pair(old)
        f, now = found.f, part.log_likelihood(found.alpha, found.f)
        for block, wanted in enumerate(needed - np.bincount(self._block, log_ratio)):
            tried = f + shift * (self._block == block)
            if (likelihood := part.log_likelihood(found.alpha, tried)) - now > wanted:
                f, now, taken[block] = tried, likelihood, True
        return taken

    def _of_pair(self, split: Split) -> NDArray:
        """What the nugget and the shortest range add to f."""
        both = split.coefficients[self._rows[self._visited, 0]]
        both = both + self._factors * (split.nuggets * self._roots)[self._plot]
        return np.asarray(both - self._part.terms.centring @ both)

    def _finish(self, point: Point, split: Split) -> tuple[NDArray, Any]:
        found, leading = point.intermediates, point.position[: self._part.leading].copy()
        scales = leading[: len(self._part.signed) - 1].reshape(-1, self.blocks)
        scales[self._rungs], z = self._prior.coordinate(split.scales), found.z.copy()
        z[: len(self._roots)] = split.nuggets * self._roots / split.scales[0, self._block]
        change = (split.coefficients - found.coefficients)[self._rows].sum(axis=1)[self._visited]
        smooth = found.smooth + change - self._part.terms.centring @ change
        return leading, found._replace(coefficients=split.coefficients, z=z, smooth=smooth)
