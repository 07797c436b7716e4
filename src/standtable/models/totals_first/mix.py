"""The mix's log posterior and its gradient.

    a plot's stems ~ Multinomial, with shares p ∝ exposure · exp(α + Σ_r c_r f_r)

The intercepts are α = offset + Vβ, on axes V that make the plots' information about β standard and
the walk's precision diagonal, q/τ². With s = τ/√(τ² + q), β = s²β̂ + s·x, as in `transport.py`.

Most stems are tallied again at a plot's next visit. So its visits together count as one tally,
and each change in its shares is a further, normal observation, with the scatter that changes have.

The fields and the shares are in single precision. α, and every sum over the plots, are in double.
"""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import linalg
from scipy.sparse.linalg import splu

from standtable.kernels.compiling import inner_kernel, kernel
from standtable.kernels.registers import padded
from standtable.kernels.vectors import exp, log
from standtable.models.totals_first.assembly import assemble_terms, whitener
from standtable.models.totals_first.layout import Layout, link_visits
from standtable.models.totals_first.rows import BLOCKS, intercept_prior
from standtable.models.totals_first.terms import Terms, pull_back, sum_terms
from standtable.models.totals_first.transport import (
    Pinned,
    best_known,
    carry,
    carry_back,
    coordinates_of,
    pin,
)
from standtable.models.totals_first.turnover import share_changes
from standtable.sampling.hamiltonian import Point

if TYPE_CHECKING:
    import xarray as xr

# Of the half-normal scales. Where groups never share a plot, a heavier tail lets them run away.
SCALE_PRIOR = 2.0
PINNED_DIRECTIONS = 24


class Tallies(NamedTuple):
    """A cell is a group and a class."""

    counts: NDArray  # (cell, plot), over the plot's number of visits
    log_exposure: NDArray
    stems: NDArray  # (plot): the sum of its counts
    rows: NDArray  # c (row, cell), padded with rows of 0
    block: NDArray[np.int64]  # (row)
    pairs: NDArray[np.int64]  # (pair, 2): an earlier and a later visit
    pair_weight: NDArray[np.float64]  # (pair)
    change_rows: NDArray  # (row, cell): sums of shares whose changes are standard
    changes: NDArray[np.float64]  # (row, pair): as tallied


class StandIn(NamedTuple):
    pseudo: NDArray  # ŷ
    noise: NDArray  # ω
    offset: NDArray[np.float64]
    axes: NDArray[np.float64]  # V
    stiffness: NDArray[np.float64]  # q
    centre: NDArray[np.float64]  # β̂
    fixed: NDArray[np.float64]  # The fixed part of α's prior precision, on β


class Found(NamedTuple):
    coefficients: NDArray
    f: NDArray
    mean: NDArray
    alpha: NDArray[np.float64]
    shares: NDArray  # (cell, plot)
    pull: NDArray  # The log likelihood's gradient in f,
    alpha_pull: NDArray[np.float64]  # and in α


@kernel
def log_posterior(
    terms: Terms, pinned: Pinned, tallies: Tallies, stand_in: StandIn, position: NDArray
) -> tuple[float, NDArray, Found]:
    """A position is the scales (term, block), τ, α's coordinates, and then e above ξ."""
    (fields, cells), rows = tallies.rows.shape, len(tallies.block)
    count, blocks = terms.term[-1] + 1, tallies.block[-1] + 1
    walk_at, leading = count * blocks, count * blocks + 1 + cells
    gradient, log_density = np.zeros_like(position), 0.0
    rest, on_rest = position[leading:].reshape(-1, fields), gradient[leading:].reshape(-1, fields)
    scales = np.zeros((count + 1, fields), position.dtype)
    for own in range(walk_at + 1):
        log_density -= 0.5 * position[own] ** 2
    for term in range(count):
        for row in range(rows):
            scales[term, row] = SCALE_PRIOR * (position[term * blocks + tallies.block[row]])
    for row in range(fields):
        scales[count, row] = stand_in.noise[row]
    coefficients, carrying, carried = carry(pinned, scales, stand_in.pseudo, rest)
    f, mean = sum_terms(terms, coefficients)

    walk, x = SCALE_PRIOR * (position[walk_at]), position[walk_at + 1 : leading]
    beta, shrunk = np.empty(cells), np.ones(cells)
    for k in range(cells):
        if stand_in.stiffness[k]:
            shrunk[k] = walk / np.sqrt(walk**2 + stand_in.stiffness[k])
        beta[k] = shrunk[k] * (shrunk[k] * stand_in.centre[k] + x[k])
    alpha, held = np.empty(cells), np.empty(cells)
    for k in range(cells):
        alpha[k], held[k] = stand_in.offset[k], 0.0
        for other in range(cells):
            alpha[k] += stand_in.axes[k, other] * beta[other]
            held[k] += stand_in.fixed[k, other] * beta[other]

    shares = np.dot(tallies.rows.T, f.T)
    on_logits, alpha_pull = np.empty_like(shares), np.zeros(cells)
    log_density += carrying + _log_likelihood(tallies, alpha, shares, on_logits)
    pull, on_beta = np.dot(on_logits.T, tallies.rows.T), np.zeros(cells)
    for cell in range(cells):
        total = 0.0
        for plot in range(len(f)):
            total += on_logits[cell, plot]
        alpha_pull[cell] = total
        for k in range(cells):
            on_beta[k] += stand_in.axes[cell, k] * total
    for k in range(cells):
        log_density -= 0.5 * beta[k] * held[k]
        pulled, s, stiffness = on_beta[k] - held[k], shrunk[k], stand_in.stiffness[k]
        gradient[walk_at + 1 + k] = pulled * s
        if stiffness:  # The walk's density, and the Jacobian s
            variance, step = walk**2 + stiffness, s * stand_in.centre[k] + x[k]
            share = stiffness / variance
            log_density -= 0.5 * (share * step**2 + np.log(variance))
            gradient[walk_at + 1 + k] -= share * step
            on_s = pulled * (step + s * stand_in.centre[k]) - share * step * stand_in.centre[k]
            gradient[walk_at] += on_s * share / np.sqrt(variance)
            gradient[walk_at] += (share * step**2 - 1) * walk / variance

    pull_back(terms, pull, on_rest[len(stand_in.pseudo) :])
    on_scales = carry_back(pinned, scales, rest, carried, on_rest)[0]
    for term in range(count):
        for row in range(rows):
            gradient[term * blocks + tallies.block[row]] += on_scales[term, row]
    for own in range(walk_at + 1):
        gradient[own] = SCALE_PRIOR * gradient[own] - position[own]
    found = Found(
        coefficients[:, :rows], f[:, :rows], mean[:rows], alpha, shares, pull[:, :rows], alpha_pull
    )
    return log_density, gradient, found


@inner_kernel
def _log_likelihood(tallies: Tallies, alpha: NDArray, shares: NDArray, pull: NDArray) -> float:
    """Turns `shares` (cell, plot) from Σ c f into p, and fills `pull`, the gradient in them."""
    cells, plots = shares.shape
    largest, sums, total = np.full(plots, -np.inf, pull.dtype), np.zeros(plots, pull.dtype), 0.0
    for cell in range(cells):
        logits, offsets = shares[cell], tallies.log_exposure[cell]
        level = pull.dtype.type(alpha[cell])
        for plot in range(plots):
            logit = logits[plot] = logits[plot] + level + offsets[plot]
            largest[plot] = logit if logit > largest[plot] else largest[plot]
    for cell in range(cells):
        logits = shares[cell]
        for plot in range(plots):
            logits[plot] -= largest[plot]
    flat, counts = shares.reshape(-1), tallies.counts.reshape(-1)
    for i in range(len(flat)):
        total += counts[i] * flat[i]
    for i in range(len(flat)):
        flat[i] = exp(flat[i])
    for cell in range(cells):
        own = shares[cell]
        for plot in range(plots):
            sums[plot] += own[plot]
    for plot in range(plots):
        total -= tallies.stems[plot] * log(np.float64(sums[plot]))
        sums[plot] = 1 / sums[plot]
    for cell in range(cells):
        own, counts, pulled = shares[cell], tallies.counts[cell], pull[cell]
        for plot in range(plots):
            own[plot] *= sums[plot]
            pulled[plot] = counts[plot] - tallies.stems[plot] * own[plot]
    if len(tallies.pairs):
        expected = np.dot(tallies.change_rows, shares)
        on_expected, through_sum = np.zeros_like(expected), np.zeros_like(sums)
        for row in range(len(expected)):
            for pair, weight in enumerate(tallies.pair_weight):
                first, second = tallies.pairs[pair, 0], tallies.pairs[pair, 1]
                missed = tallies.changes[row, pair] - expected[row, second] + expected[row, first]
                total -= 0.5 * weight * missed**2
                on_expected[row, second] += weight * missed
                on_expected[row, first] -= weight * missed
            for plot in range(plots):
                through_sum[plot] += on_expected[row, plot] * expected[row, plot]
        on_shares = np.dot(tallies.change_rows.T, on_expected)
        for cell in range(cells):
            for plot in range(plots):
                pull[cell, plot] += shares[cell, plot] * (on_shares[cell, plot] - through_sum[plot])
    return total


class Mix:
    """The mix as a part that `sampler.py` draws."""

    def __init__(self, design: "xr.Dataset", layout: Layout, dtype: DTypeLike = np.float32) -> None:
        counts, exposure = (
            design[name]
            .transpose("group", "dbh_class", "plot")
            .values.reshape(-1, len(layout.years))
            for name in ("count", "exposure_ha")
        )
        rows = np.ascontiguousarray(design["row_loading"].values.reshape(-1, len(counts)))
        self.blocks = [block for block in BLOCKS if block in design["row_block"].values]
        self._visits, self._tallied = link_visits(layout), counts.sum(axis=0)
        weighted = np.ascontiguousarray(
            counts / np.bincount(layout.plot_number)[layout.plot_number]
        )
        self._tallies = Tallies(
            weighted,
            np.ascontiguousarray(np.log(np.maximum(exposure, 1e-100))),
            weighted.sum(axis=0),
            rows,
            np.array([self.blocks.index(block) for block in design["row_block"].values]),
            *share_changes(counts, rows, self._visits),
        )
        self._kept = np.exp(-design.attrs["class_turnover"] / 2 * self._visits.gap_years)
        bounds_cm = np.r_[design["dbh_min_cm"].values, design["dbh_max_cm"].values[-1]]
        self._prior = intercept_prior(design["pooled_share"].values, weighted.sum(), bounds_cm)
        self.terms = assemble_terms(design, layout, self._tallies.stems, True, dtype)
        self.fields, self.lanes = len(rows), padded(rows.T, dtype).shape[1]
        self._scales = (self.terms.term.max() + 1) * len(self.blocks)
        self.leading = self._scales + 1 + len(counts)
        self.signed = np.ones(self._scales + 1, bool)

    def start(self, random: np.random.Generator) -> tuple[NDArray, dict[str, NDArray]]:
        """The leading coordinates, far apart between chains, and typical values to begin with."""
        tallies, leading = self._tallies, random.standard_normal(self.leading)
        leading[: self._scales + 1] = random.uniform(0.03, 0.4, self._scales + 1)
        exposure = np.exp(tallies.log_exposure)
        exposure /= exposure.mean(axis=0)
        rates = (tallies.counts.sum(axis=1) + 0.3) / (exposure @ tallies.stems)
        shares = exposure * rates[:, None] / (rates @ exposure)
        on_logits = tallies.counts - tallies.stems * shares
        return leading, {
            "variances": np.full((self._scales // len(self.blocks), self.fields), 0.2),
            "f": np.zeros((len(tallies.stems), self.fields)),
            "alpha": np.log(rates) - shares.mean(axis=1) @ (np.log(rates) - self._prior.offset),
            "shares": shares,
            "pull": on_logits.T @ tallies.rows.T,
            "alpha_pull": on_logits.sum(axis=1),
        }

    def parameters(self, position: NDArray) -> dict[str, NDArray]:
        scales = SCALE_PRIOR * (position[: self._scales + 1])
        return {"scale": scales[:-1].reshape(-1, len(self.blocks)), "walk": scales[-1]}

    def typical(self, point: Point) -> dict[str, NDArray]:
        names = "f", "alpha", "shares", "pull", "alpha_pull"
        scales = self.parameters(point.position)["scale"][:, self._tallies.block]
        return {name: getattr(point.worked_out, name).astype(float) for name in names} | {
            "variances": scales**2
        }

    def approximate(self, typical: Mapping[str, NDArray]) -> dict[str, NDArray]:
        """The normal stand-ins for the likelihood, from its mean slope and curvature."""
        rows, stems, shares, prior = (
            self._tallies.rows,
            self._tallies.stems,
            typical["shares"],
            self._prior,
        )
        information = rows**2 @ shares - (rows @ shares) ** 2  # Of one stem, (row, plot)
        by_row = np.maximum(information @ stems / stems.sum(), 1e-9)
        by_plot = self._tallied * (information / by_row[:, None]).mean(axis=0)
        white = whitener(np.maximum(by_plot, 1e-3), self._visits.before, self._kept)
        scales = np.sqrt(typical["variances"] @ by_row)
        projection = best_known(self.terms, scales, white, PINNED_DIRECTIONS)
        steps = splu((white.T @ white).tocsc()).solve(typical["pull"]) / by_row

        curvature = np.diag(shares @ stems) - (shares * stems) @ shares.T
        stiffness, axes = linalg.eigh(
            prior.walk, curvature + prior.fixed + 1e-3 * np.eye(len(shares))
        )
        stiffness[: len(shares) - prior.steps] = 0
        slope = curvature @ (typical["alpha"] - prior.offset) + typical["alpha_pull"]
        return {
            "projection": projection,
            "pseudo": projection @ (typical["f"] + steps),
            "noise": by_row**-0.5,
            "axes": np.ascontiguousarray(axes),
            "stiffness": np.maximum(stiffness, 0),
            "centre": axes.T @ slope,
        }

    def density(self, approximation: Mapping[str, NDArray]) -> Callable[[NDArray], Point]:
        terms, axes, dtype = self.terms, approximation["axes"], self.terms.basis.dtype
        pinned, tallies = pin(terms, approximation["projection"]), self._tallies
        rounded = ("counts", "log_exposure", "stems", "change_rows")
        tallies = tallies._replace(
            rows=padded(tallies.rows.T, dtype).T.copy(),
            **{name: getattr(tallies, name).astype(dtype) for name in rounded},
        )
        own = {
            **approximation,
            "pseudo": padded(approximation["pseudo"], dtype),
            "noise": padded(approximation["noise"][None], dtype, 1)[0],
            "offset": self._prior.offset,
            "fixed": axes.T @ self._prior.fixed @ axes,
        }
        stand_in = StandIn(*(own[name] for name in StandIn._fields))
        return lambda at: Point(at, *log_posterior(terms, pinned, tallies, stand_in, at))

    def position(
        self,
        approximation: Mapping[str, NDArray],
        leading: NDArray,
        found: Found | None,
        random: np.random.Generator,
    ) -> NDArray:
        """Under a new approximation, a position of the same fields. Without any, a fresh one."""
        projection, own = approximation["projection"], self.parameters(leading)
        if found is None:
            size = (len(self.terms.term) + len(projection)) * self.lanes
            return np.r_[leading, 0.5 * random.standard_normal(size)].astype(self.terms.basis.dtype)
        stiffness, walk = approximation["stiffness"], own["walk"]
        shrunk = np.where(stiffness > 0, walk / np.sqrt(walk**2 + stiffness), 1)
        beta = np.linalg.solve(approximation["axes"], found.alpha - self._prior.offset)
        scales = np.vstack([own["scale"][:, self._tallies.block], approximation["noise"]])
        pseudo = approximation["pseudo"]
        rest = coordinates_of(self.terms, projection, scales, pseudo, found.coefficients, random)
        x = beta / shrunk - shrunk * approximation["centre"]
        return np.r_[leading[: self._scales + 1], x, rest.ravel()].astype(rest.dtype)
