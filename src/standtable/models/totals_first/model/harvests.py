"""Harvests between a visit and the canopy's flight, or between two visits.

A visit that a harvest parts from the canopy says nothing of what the canopy means, so the terms are
fitted without it. It is data for a second, small model. A share φ of each stand was cut:

    φ ~ Beta(mean m, concentration k),   the stand's plots that were cut ~ Binomial(its plots, φ)

m has Jeffreys' prior, and log k a uniform one. A cut after the flight leaves of each total the
share that it left on the cut plots. Before the flight, the stand had what those plots lost as well.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import betaln, softmax

from standtable.kernels.randomness import stream
from standtable.models import robust
from standtable.models.totals_first.model.terms import Layout

_SUMMARY_COLUMNS = 4  # Of the covariates, in the regression that finds the plots that were cut
_MEANS = np.sin(np.linspace(0, np.pi / 2, 202)[1:-1])[:, None] ** 2
_CONCENTRATIONS = np.geomspace(0.005, 50, 25)  # Near 0, a stand is cut whole or not at all.


def find_cuts(layout: Layout, x: NDArray, totals: NDArray, largest: NDArray) -> xr.Dataset:
    """Which visits are `cut` off from the canopy, from numeric `x` and `totals` (plot, total).

    `largest` is the basal area per hectare of each visit's thickest stem.

    Such a visit has the `cut_year` at which its plot was last (or first) as the canopy shows it,
    and the `uncut_total` that the plot had then.
    """
    years, flight, (before, _) = layout.years, layout.flight_year, layout.visits
    cut_year, uncut, basal_area = np.full(len(x), np.nan), totals.copy(), totals[:, 0]
    if (layout.has_time or flight) and len(x) >= robust.FEWEST_PLOTS:
        leading = np.linalg.svd(x, full_matrices=False)[0][:, :_SUMMARY_COLUMNS]
        expected, z = robust.surprise(np.column_stack([np.ones(len(x)), leading]), basal_area)
        if flight and x.size:
            odd = z * np.sign(flight - years) > robust.SUSPECT_Z
            like = np.where((basal_area > 0)[:, None], totals, totals.mean(axis=0))
            cut_year[odd], uncut[odd] = flight, (like * (expected / like[:, 0])[:, None])[odd]
        misfit = np.abs(np.sqrt(basal_area) - np.sqrt(expected))
        for later in _sudden_losses(layout, basal_area, largest):
            earlier, same = before[later], layout.plot_number == layout.plot_number[later]
            canopy_is_older = misfit[later] > misfit[earlier]
            if flight and x.size and not years[earlier] < flight < years[later]:
                canopy_is_older = flight <= years[earlier]
            kept = earlier if canopy_is_older else later
            parted = same & (years > years[kept] if canopy_is_older else years < years[kept])
            between = flight and x.size and years[earlier] < flight < years[later]
            cut_year[parted], uncut[parted] = flight if between else years[kept], totals[kept]
    return xr.Dataset(
        {
            "cut": ("plot", np.isfinite(cut_year)),
            "cut_year": ("plot", cut_year),
            "uncut_total": (("plot", "total"), uncut),
        }
    )


def _sudden_losses(layout: Layout, basal_area: NDArray, largest: NDArray) -> NDArray[np.intp]:
    """The visits that found under half of what the one before did, far beyond the usual change.
    The `largest` stem is left out of that, since one tree's death says nothing of its stand."""
    before = layout.visits.before
    later = np.flatnonzero((before >= 0) & (basal_area[before] > 0))
    if len(later) < robust.FEWEST_PLOTS // 2:
        return later[:0]
    earlier = basal_area[before[later]]
    roots = np.sqrt(earlier)
    change = np.sqrt(basal_area[later]) - roots
    halved = basal_area[later] < (earlier - largest[before[later]]) / 2
    if halved.all():
        return later[:0]
    scatter = max(float(change[~halved].std()), 0.05 * roots.mean())
    return later[halved & (change < np.median(change[~halved]) - robust.SUSPECT_Z * scatter)]


def cut_before_flight(layout: Layout, location_m: NDArray) -> NDArray[np.bool_]:
    """Whether each place lies in a stand in which a plot was."""
    if not (earlier := layout.years < layout.design["cut_year"].values).any():
        return np.zeros(len(location_m), bool)
    return np.isin(layout.stand_map.keys(location_m), layout.plot_stands[earlier])


class _Side(NamedTuple):
    """The cuts after the flight, or those before it."""

    direction: int
    cut: NDArray[np.intp]
    """Each cut plot's visit that is nearest to the cut."""
    plots: dict[int, int]
    """By stand, how many plots could have shown such a cut."""
    prior: NDArray
    """The parameters (2, sample) of φ's beta distribution."""


class Harvests:
    def __init__(self, layout: Layout, seed: int, samples: int) -> None:
        self._layout, self._seed, self._samples = layout, seed, samples
        self._since = layout.design["cut_year"].values
        directions = np.unique(np.sign(layout.years - self._since)[layout.design["cut"].values])
        self._sides = [self._side(int(direction)) for direction in directions]

    def __bool__(self) -> bool:
        return bool(self._sides)

    def _side(self, direction: int) -> _Side:
        layout, plot = self._layout, self._layout.plot_number
        order = np.argsort(direction * layout.years, kind="stable")
        cut = order[direction * (layout.years - self._since)[order] > 0]
        cut = cut[np.unique(plot[cut], return_index=True)[1]]
        onward = direction * (layout.years - (layout.flight_year or layout.years)) > 0
        watched = onward | (np.bincount(plot)[plot] > 1)
        watched = np.flatnonzero(watched)[np.unique(plot[watched], return_index=True)[1]]
        stands, plots = np.unique(layout.plot_stands[watched], return_counts=True)
        cuts = np.bincount(np.searchsorted(stands, layout.plot_stands[cut]), minlength=len(stands))
        a, b = _MEANS * _CONCENTRATIONS, (1 - _MEANS) * _CONCENTRATIONS
        outcomes, times = np.unique([cuts, plots - cuts], axis=1, return_counts=True)
        yes, no = outcomes[..., None, None]
        log_likelihood = np.tensordot(times, betaln(a + yes, b + no) - betaln(a, b), 1)
        random = stream(self._seed, "harvests", direction + 1)
        drawn = random.choice(a.size, self._samples, p=softmax(np.ravel(log_likelihood)))
        counts = dict(zip(stands.tolist(), plots.tolist(), strict=True))
        return _Side(direction, cut, counts, np.array([a.flat[drawn], b.flat[drawn]]))

    def effect(self, stand: int, year: float) -> NDArray[np.float64]:
        """(2, total, sample): what multiplies the stand's totals, and what is then added.

        Every year gets the same φ, so the years' draws pair up.
        """
        design, years = self._layout.design, self._layout.years
        found, uncut = design["root_total"].values ** 2, design["uncut_total"].values
        effect = np.zeros((2, found.shape[1], self._samples))
        effect[0] = 1
        for direction, cut, plots, (a, b) in self._sides:
            random = stream(self._seed, "harvests", direction + 1, stand)
            inside = cut[self._layout.plot_stands[cut] == stand]
            share = random.beta(a + len(inside), b + plots.get(stand, 0) - len(inside))
            like = inside if len(inside) else cut
            weights = random.dirichlet(np.ones(len(like)), self._samples).T
            # The cut came at some time between the two years.
            happened = np.clip((year - self._since[like]) / (years - self._since)[like], 0, 1)
            change = (found - uncut)[like].T @ (happened[:, None] * weights) * share
            if direction > 0:
                effect[0] *= np.maximum(1 + change / (uncut[like].T @ weights + 1e-9), 0)
            else:
                effect[1] += np.maximum(change, 0)
        return effect
