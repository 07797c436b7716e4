"""The totals' log posterior and its gradient. Each total y is a standardised square root.

    y_r = μ_r + Σ_{s < min(r, 2)} ρ_rs y_s + f_r + patch_r

The first is basal area, the second is stems, and any others are values such as volume. On a plot
without trees the first is censored, and the others say nothing. At the time t the patch has the
variance ω²·exp(2γt)·(1 + κ²·years from the flight)·a₀/a. Between visits it keeps
exp(−δ²·years/2ω²) of itself.
"""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from standtable.kernels.compiling import inner_kernel, kernel
from standtable.kernels.registers import padded
from standtable.kernels.vectors import exp
from standtable.models.totals_first.assembly import assemble_terms, whitener
from standtable.models.totals_first.layout import Layout, link_visits
from standtable.models.totals_first.terms import Terms, pull_back, sum_terms
from standtable.models.totals_first.transport import (
    Approximation,
    Pinned,
    best_known,
    carry,
    carry_back,
    coordinates_of,
    noise_padded,
    once_for_each,
    pin,
    split_pull,
)
from standtable.sampling.hamiltonian import Point

if TYPE_CHECKING:
    import xarray as xr

# Of the terms' half-normal scales. The shortest range's is this times ω: the plots can hardly tell
# that term from the patch, and a chain that lets it take the patch's place sticks there.
SCALE_PRIOR = 0.7
# ω − LEAST_PATCH has a chi prior, which vanishes at 0: stems always scatter between patches.
LEAST_PATCH, PATCH_PRIOR, PATCH_DEGREES = 0.01, 0.35, 4
REGRESSION_SD = 2.0  # Of the normal μ and ρ
STALENESS_PRIOR = 0.3  # Of the half-normal κ
DRIFT_LOG_MEDIAN, DRIFT_LOG_SD = -2.5, 1.0  # Of the log-normal δ
WIDENING_SD = 0.3  # Of the normal γ
PINNED_DIRECTIONS = 48

# A position starts as (row, total): a row for each term's signed scale, and these. e and ξ follow.
STALENESS, LOG_PATCH, LOG_DRIFT, WIDENING, INTERCEPT, ON_BASAL_AREA, ON_STEMS = range(_OTHERS := 7)


class Observed(NamedTuple):
    y: NDArray[np.float64]  # (plot, total)
    known: NDArray[np.bool_]  # (plot, total). Basal area is not known where there are no trees.
    patches: NDArray[np.float64]  # a/a₀
    time: NDArray[np.float64]
    stale_years: NDArray[np.float64]
    before: NDArray[np.int64]
    gap_years: NDArray[np.float64]
    finest: int  # The term of the shortest range, or −1
    projected: NDArray[np.float64]  # Py


class Found(NamedTuple):
    coefficients: NDArray[np.float64]  # θ, with the processes' values in place of their steps
    f: NDArray[np.float64]
    mean: NDArray[np.float64]  # What centred f
    pull: NDArray[np.float64]  # The log likelihood's gradient in f


@kernel
def log_posterior(
    terms: Terms, pinned: Pinned, observed: Observed, position: NDArray
) -> tuple[float, NDArray, Found]:
    (plots, totals), y, projected = observed.y.shape, observed.y, observed.projected
    (directions, fields), whole = projected.shape, np.zeros(len(position))
    leading = len(position) - (directions + len(terms.term)) * fields
    rows, on_rows = position[:leading].reshape(-1, totals), whole[:leading].reshape(-1, totals)
    rest, on_rest = position[leading:].reshape(-1, fields), whole[leading:].reshape(-1, fields)
    count = len(rows) - _OTHERS
    at, gradient = rows[count:], on_rows[count:]
    scales, left, pseudo = np.zeros((count + 1, fields)), np.empty(y.shape), projected.copy()
    patch = scales[count]
    for r in range(totals, fields):
        patch[r] = 1
    for r in range(totals):
        patch[r] = LEAST_PATCH + PATCH_PRIOR * np.exp(at[LOG_PATCH, r])
        for term in range(count):
            scales[term, r] = (
                SCALE_PRIOR * rows[term, r] * (patch[r] if term == observed.finest else 1)
            )
        for plot in range(plots):
            left[plot, r] = y[plot, r] - at[INTERCEPT, r]
            for s in range(min(r, 2)):
                left[plot, r] -= at[ON_BASAL_AREA + s, r] * y[plot, s]
        for k in range(directions):
            for s in range(min(r, 2)):
                pseudo[k, r] -= at[ON_BASAL_AREA + s, r] * projected[k, s]
    coefficients, log_density, carried = carry(pinned, scales, pseudo, rest)
    f, mean = sum_terms(terms, coefficients)

    pull, on_patch = np.zeros((plots, fields)), np.zeros(totals)
    log_density += _log_likelihood(observed, at, patch, left, f, pull, on_patch, gradient)
    pull_back(terms, pull, on_rest[directions:])
    on_scales, on_pseudo = carry_back(pinned, scales, rest, carried, on_rest)
    for r in range(totals):
        for term in range(count):
            log_density -= 0.5 * rows[term, r] ** 2
            unit = SCALE_PRIOR
            if term == observed.finest:
                unit *= patch[r]
                on_patch[r] += on_scales[term, r] * scales[term, r] / patch[r]
            on_rows[term, r] = unit * on_scales[term, r] - rows[term, r]
        for plot in range(plots):
            gradient[INTERCEPT, r] += pull[plot, r]
        for s in range(min(r, 2)):
            for plot in range(plots):
                gradient[ON_BASAL_AREA + s, r] += pull[plot, r] * y[plot, s]
            for k in range(directions):
                gradient[ON_BASAL_AREA + s, r] -= on_pseudo[k, r] * projected[k, s]
        size = np.exp(2 * at[LOG_PATCH, r])
        log_density += PATCH_DEGREES * at[LOG_PATCH, r] - size / 2
        through_patch = (on_patch[r] + on_scales[count, r]) * (patch[r] - LEAST_PATCH)
        gradient[LOG_PATCH, r] = through_patch + PATCH_DEGREES - size
        for row in range(_OTHERS):
            if row != LOG_PATCH:
                sd = REGRESSION_SD if row >= INTERCEPT else 1.0
                log_density -= 0.5 * (at[row, r] / sd) ** 2
                gradient[row, r] -= at[row, r] / sd**2
    return (
        log_density,
        whole,
        Found(coefficients[:, :totals], f[:, :totals], mean[:totals], pull[:, :totals]),
    )


@inner_kernel
def _log_likelihood(
    observed: Observed,
    at: NDArray,
    patch: NDArray,
    left: NDArray,
    f: NDArray,
    pull: NDArray,
    on_patch: NDArray,
    gradient: NDArray,
) -> float:
    """Adds its gradient in f to `pull`, in ω to `on_patch`, and in κ, δ and γ to `gradient`."""
    plots, total = len(f), 0.0
    sd, score, on_score = np.empty(plots), np.empty(plots), np.empty(plots)
    for r in range(len(on_patch)):
        staleness = STALENESS_PRIOR * at[STALENESS, r]
        rate = 0.5 * (np.exp(DRIFT_LOG_MEDIAN + DRIFT_LOG_SD * at[LOG_DRIFT, r]) / patch[r]) ** 2
        widening, on_log_rate = WIDENING_SD * at[WIDENING, r], 0.0
        for plot in range(plots):
            widened = 1 + staleness**2 * observed.stale_years[plot]
            sd[plot] = patch[r] * np.sqrt(widened / observed.patches[plot])
            sd[plot] *= exp(widening * observed.time[plot])
            score[plot], on_score[plot] = (left[plot, r] - f[plot, r]) / sd[plot], 0.0
        for plot in range(plots):
            known, last, kept, fresh = observed.known[plot, r], observed.before[plot], 0.0, 1.0
            if r and not known:
                continue
            last = last if observed.known[last, r] else -1
            if last >= 0:
                kept = np.exp(-rate * observed.gap_years[plot])
                fresh = np.sqrt(1 - kept**2)
            step = (score[plot] - kept * score[last]) / fresh
            if not known:
                log_chance, on_step = _log_normal_below(step)
                total, on_log_fresh = total + log_chance, -on_step * step
            else:
                total -= 0.5 * step**2 + np.log(sd[plot] * fresh)
                on_step, on_log_fresh = -step, step**2 - 1
            on_score[plot] += on_step / fresh
            if last >= 0:
                on_score[last] -= on_step * kept / fresh
                on_kept = -on_step * score[last] / fresh - on_log_fresh * kept / fresh**2
                on_log_rate -= on_kept * kept * rate * observed.gap_years[plot]
        for plot in range(plots):
            pull[plot, r] = -on_score[plot] / sd[plot]
            on_log_sd = -on_score[plot] * score[plot] - observed.known[plot, r]
            on_patch[r] += on_log_sd / patch[r]
            years = observed.stale_years[plot]
            share = staleness * years / (1 + staleness**2 * years)
            gradient[STALENESS, r] += on_log_sd * share * STALENESS_PRIOR
            gradient[WIDENING, r] += on_log_sd * observed.time[plot] * WIDENING_SD
        on_patch[r] -= 2 * on_log_rate / patch[r]
        gradient[LOG_DRIFT, r] += 2 * on_log_rate * DRIFT_LOG_SD
    return total


@inner_kernel
def _log_normal_below(z: float) -> tuple[float, float]:
    """log Φ(z), and its slope."""
    log_height = -0.5 * z * z - 0.5 * math.log(2 * math.pi)
    if z < -30:
        return log_height - math.log(-z - 1 / z), -z - 1 / z
    log_chance = math.log(0.5 * math.erfc(-z / math.sqrt(2)))
    return log_chance, math.exp(log_height - log_chance)


class Totals:
    """The totals as a part that `sampler.py` draws."""

    def __init__(self, design: "xr.Dataset", layout: Layout) -> None:
        roots = design["root_total"].values
        flight = design.attrs.get("flight_year") if "year" in design else None
        self.observed = Observed(
            np.ascontiguousarray((roots - design["root_mean"].values) / design["root_sd"].values),
            np.ascontiguousarray(design["known"].values),
            design["patches"].values,
            layout.time(layout.years) * layout.has_time,
            np.zeros(len(roots)) if flight is None else np.abs(layout.years - flight),
            *link_visits(layout),
            next((at for at, term in enumerate(layout.terms) if term.kind == "space"), -1),
            np.empty((0, 0)),
        )
        self.terms = assemble_terms(design, layout, design["total_weight"].values, float)
        self.fields = roots.shape[1]
        self.lanes = padded(roots[:0], float).shape[1]
        self._scales = len(np.unique(self.terms.term))
        self.leading = (self._scales + _OTHERS) * self.fields
        self.signed = np.repeat(np.arange(self._scales + INTERCEPT) <= self._scales, self.fields)
        self._pinned = once_for_each(
            lambda own: pin(self.terms, own["projection"], own["unpinned_pull"])
        )

    def start(self, random: np.random.Generator) -> tuple[NDArray, dict[str, NDArray]]:
        """The leading coordinates, far apart between chains, and typical values to begin with."""
        leading = random.standard_normal(self.leading)
        at = leading.reshape(-1, self.fields)[self._scales :]
        at[LOG_PATCH] = random.uniform(-0.5, 1.2, self.fields)
        at[INTERCEPT:] *= 0.3
        return leading, {
            "variances": np.ones(self._scales),
            "log_rate": np.array(-3.5),
            "pull": np.zeros(self.observed.y.shape),
        }

    def parameters(self, position: NDArray) -> dict[str, NDArray]:
        rows = position[: self.leading].reshape(-1, self.fields)
        scales, at = rows[: self._scales], rows[self._scales :]
        patch = LEAST_PATCH + PATCH_PRIOR * np.exp(at[LOG_PATCH])
        return {
            "scale": scales * self._scale_priors(patch),
            "patch": patch,
            "intercept": at[INTERCEPT],
            "slope": at[ON_BASAL_AREA:],
            "staleness": STALENESS_PRIOR * np.abs(at[STALENESS]),
            "drift": np.exp(DRIFT_LOG_MEDIAN + DRIFT_LOG_SD * at[LOG_DRIFT]),
            "widening": WIDENING_SD * at[WIDENING],
        }

    def placed(self, position: NDArray, own: Mapping[str, NDArray]) -> NDArray:
        """The leading coordinates, with the scales, patch and intercept of these `parameters`."""
        leading = position[: self.leading].copy()
        scales, at = np.split(leading.reshape(-1, self.fields), [self._scales])
        scales[:] = own["scale"] / self._scale_priors(own["patch"])
        at[LOG_PATCH] = np.log((own["patch"] - LEAST_PATCH) / PATCH_PRIOR)
        at[INTERCEPT] = own["intercept"]
        return leading

    def _scale_priors(self, patch: NDArray) -> NDArray:
        is_finest = np.arange(self._scales)[:, None] == self.observed.finest
        return SCALE_PRIOR * np.where(is_finest, patch, 1)

    def typical(self, point: Point) -> dict[str, NDArray]:
        own = self.parameters(point.position)
        return {
            "variances": ((own["scale"] / own["patch"]) ** 2).mean(axis=1),
            "pull": point.worked_out.pull,
            "log_rate": np.log(0.5 * (own["drift"] / own["patch"]) ** 2).mean(),
        }

    def approximate(self, typical: Mapping[str, NDArray]) -> dict[str, NDArray]:
        observed = self.observed
        wooded = observed.known[:, 0]
        weights = observed.patches * np.where(wooded, 1, 1e-6)
        kept = np.exp(-np.exp(typical["log_rate"]) * observed.gap_years)
        kept *= wooded & wooded[observed.before]
        white = whitener(weights, observed.before, kept)
        scales = np.sqrt(typical["variances"])
        # Changes between visits are known best, and would leave no direction to the plots' levels.
        count = PINNED_DIRECTIONS * (2 if kept[observed.before >= 0].any() else 1)
        projection = best_known(self.terms, scales, white, count)
        return {
            "projection": projection,
            "unpinned_pull": split_pull(projection, white, typical["pull"])[1],
        }

    def density(self, approximation: Approximation) -> Callable[[NDArray], Point]:
        projection, y = approximation["projection"], self.observed.y
        observed = self.observed._replace(projected=padded(projection @ y, float))
        terms, pinned = self.terms, self._pinned(approximation)
        return lambda at: Point(at, *log_posterior(terms, pinned, observed, at))

    def position(
        self,
        approximation: Approximation,
        leading: NDArray,
        found: Found | None,
        random: np.random.Generator,
    ) -> NDArray:
        """Under a new approximation, a position of the same fields. Without any, a fresh one."""
        projection, own, y = approximation["projection"], self.parameters(leading), self.observed.y
        if found is None:
            size = (len(self.terms.term) + len(projection)) * self.lanes
            return np.r_[leading, random.standard_normal(size)]
        pseudo = projection @ (y - y[:, :2] @ np.triu(own["slope"], 1))
        scales = np.vstack([own["scale"], own["patch"]])
        pinned = self._pinned(approximation)
        rest = coordinates_of(self.terms, pinned, scales, pseudo, found.coefficients, random)
        return np.r_[leading, noise_padded(rest, float, random)]

    def drawn(self, point: Point, probes: NDArray) -> dict[str, NDArray]:
        """`probes` is f at the places that the gate reads."""
        found, own = point.worked_out, self.parameters(point.position)
        return own | {
            "scale": np.abs(own["scale"]),
            "probes": found.f[probes],
            "centre": found.mean,
            "coefficients": found.coefficients,
        }
