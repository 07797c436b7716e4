"""The preposterior variance of the stands: what new plots would leave, before they are measured.

Given the scales, each total's f is a Gaussian process that a plot measures with the noise of its
nugget, apart from the other totals'. The scales are set to their posterior means, and a stand's
amount is taken as linear in the fields.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.spatial import KDTree

from standtable.inventory.stem_values import value_names
from standtable.models.fit import Fit
from standtable.models.outlook import Outlook, Unknown
from standtable.models.predictor import Places
from standtable.models.totals_first.inference.assembly import whitener
from standtable.models.totals_first.model import canopy, link
from standtable.models.totals_first.model.nugget import Nugget
from standtable.models.totals_first.model.terms import (
    TIME_UNIT_YEARS,
    BasisTerm,
    Layout,
    LevelTerm,
    Space,
    YearlyWalk,
)
from standtable.models.totals_first.predict.fields import Fields
from standtable.study.errors import InputError

MOST_OBSERVATIONS = 2000  # Past this many visits, neighbouring ones are pooled.
_DRAWS = 128  # For the means, and their slopes in the fields
_CHUNK = 512  # Of points or stands


class Sums(NamedTuple):
    """Weighted sums of a field at points."""

    weights: sparse.csr_array  # (sum, point)
    points: Places
    years: NDArray

    def take(self, rows: slice) -> "Sums":
        weights = self.weights[rows]
        used = np.unique(weights.indices)
        return Sums(weights[:, used], self.points.take(used), self.years[used])


def outlook(
    fit: Fit,
    seed: int,
    year: float | None,
    quantity: str,
    points: Places,
    hectares: sparse.csr_array,
    places: Places,
    inside: sparse.csr_array,
) -> Outlook:
    design, total = fit.design, _total_of(fit.design, quantity)
    thinned = fit.draws.isel(sample=slice(None, None, -(-fit.draws.sizes["sample"] // _DRAWS)))
    fields = Fields(Fit(design.isel(row=slice(0)), thinned), seed, year)
    loadings = _loadings(thinned, total)
    processes = {
        own: Process(fit, int(own), fields.year) for own in np.flatnonzero(loadings.any(axis=1))
    }
    patch = sum(np.mean(loadings[own] ** 2) * processes[own].noise for own in processes)
    mean, slope, variance = _moments(design, fields, total, loadings, np.sqrt(patch), points)

    points, places = (at._replace(stand=fields.layout.stands_of(at)) for at in (points, places))
    area_ha = hectares.sum(axis=1)
    shares = sparse.csr_array(hectares / area_ha[:, None])

    def mapped(weights: sparse.sparray, at: Places) -> Sums:
        return Sums(sparse.csr_array(weights), at, np.full(len(at.x), fields.year))

    patch_ha, fitted = design.attrs["patch_ha"], fields.layout.plots
    plot_ha = patch_ha * np.r_[design["patches"].values, np.ones(len(places.x))]
    stand, plot = (ground := inside.tocoo()).coords
    ground.data = ground.data * patch_ha / np.maximum(area_ha[stand], plot_ha[plot])
    moments = (
        _moments(design, fields, total, loadings, np.sqrt(patch), at) for at in (fitted, places)
    )
    ground = ground * np.concatenate([slopes for _, slopes, _ in moments])

    singly, unknowns = mapped(sparse.eye_array(len(places.x)), places), []
    for own, process in processes.items():
        loading = loadings[own].mean()
        stands = mapped(shares * (slope * loading), points)
        unknowns.append(process.unknown(stands, singly, sparse.csr_array(ground * loading)))
    return Outlook(shares @ mean, shares @ variance * patch_ha / area_ha, unknowns)


def _total_of(design: xr.Dataset, quantity: str) -> int:
    values = value_names(design)
    totals = dict(zip(link.TOTALS, range(len(link.TOTALS)), strict=True))
    for total, number in enumerate(design["total_value"].values):
        if 0 <= number < len(values):
            totals[values[number]] = total
    if quantity not in totals:
        raise InputError(
            f"new_plots.quantity: the fit has no total of {quantity}, as it has none of a value "
            f"that can be negative. Use {', '.join(totals)}."
        )
    return totals[quantity]


def _loadings(draws: xr.Dataset, total: int) -> NDArray:
    """(field, sample): how much of each field is in the total's y."""
    return link.with_earlier_totals(np.eye(draws.sizes["total"]), link.slopes_of(draws))[
        ..., total
    ].T


def _moments(
    design: xr.Dataset, fields: Fields, total: int, loadings: NDArray, patch: float, points: Places
) -> NDArray:
    """(3, point): the amount's mean, its slope in y, and its variance between patches."""
    nodes, weights = hermegauss(7)
    weights /= weights.sum()
    sd = design["root_sd"].values[total]
    found = np.empty((3, len(points.x)))
    for own in _chunks(len(points.x)):
        y = (fields.singly(points.take(own)) * loadings).sum(axis=1)
        roots = np.maximum(link.root_of(design, y[..., None] + patch * nodes, total), 0)
        amounts = roots**2
        mean = amounts @ weights
        parts = mean, 2 * sd * (roots @ weights), amounts**2 @ weights - mean**2
        found[:, own] = [part.mean(axis=1) for part in parts]
    rule = canopy.HeightRule(design)
    beyond = rule.beyond(canopy.Canopy.of(design, points.canopy, len(points.x)).log_heights)
    gain = rule.gains(beyond, canopy.EXPONENTS[0, :, None])[:, total, 0]
    return np.asarray(found * [gain, gain, gain**2])


def _chunks(count: int) -> Iterator[slice]:
    return (slice(start, min(start + _CHUNK, count)) for start in range(0, count, _CHUNK))


class Process:
    """One total's μ + f."""

    def __init__(self, fit: Fit, total: int, year: float) -> None:
        self._design, self._layout, self._total = fit.design, Layout(fit.design), total
        # What the plots leave is concave in a term's variance, so its mean would give too much.
        squares = fit.draws["scale"].values[..., total].astype(float).mean(axis=0) ** 2
        self._variances = dict(zip(self._layout.smooth, squares, strict=True))
        self._intercept_sd, self._year = fit.priors.regression_sd, year
        drawn = Nugget(*(values[total].astype(float) for values in Nugget.of(fit.draws)))
        self._nugget = Nugget(*np.sqrt(np.mean(np.square(drawn), axis=1)))._replace(
            widening=drawn.widening.mean()
        )
        self.noise = float(self._noise_in(np.array(year)))
        """The nugget's variance in the mapped year."""

    def unknown(self, stands: Sums, places: Sums, ground: sparse.csr_array) -> Unknown:
        """`ground` (stand, the fitted plots and then the places) is the covariance of a stand's
        patches with a plot's, were both of one year and of variance 1."""
        seen, years = self._observations(), self._layout.years
        kept = self._nugget.correlation(np.abs(years - self._year)) * np.sqrt(
            self.noise * self._noise_in(years)
        )
        seen_ground = sparse.csr_array((ground[:, : len(years)] * kept) @ seen.weights.T)
        new_ground = ground[:, len(years) :] * self.noise
        prior = self._covariance(seen, seen)
        root = linalg.cholesky(prior + np.eye(len(prior)), lower=True)

        def explained(with_seen: NDArray) -> NDArray:
            return np.asarray(linalg.solve_triangular(root, with_seen.T, lower=True))

        of_places = explained(self._covariance(places, seen))
        among = self._covariance(places, places) - of_places.T @ of_places
        among[np.diag_indices_from(among)] += self.noise
        count = stands.weights.shape[0]
        variance, between = np.empty(count), np.empty((count, len(among)), np.float32)
        for rows in _chunks(count):
            some = stands.take(rows)
            of_stands = explained(self._covariance(some, seen) + seen_ground[rows])
            between[rows] = (
                self._covariance(some, places) + new_ground[rows] - of_stands.T @ of_places
            )
            each = (some.take(slice(row, row + 1)) for row in range(rows.stop - rows.start))
            variance[rows] = [self._covariance(one, one).item() for one in each]
            variance[rows] -= (of_stands**2).sum(axis=0)
        return Unknown(variance, between, among)

    def _noise_in(self, years: NDArray) -> NDArray:
        return self._nugget.sd(self._layout, years) ** 2

    def _observations(self) -> Sums:
        """The fitted visits, combined so that their noise is standard and independent."""
        design, layout = self._design, self._layout
        known, (before, gap_years) = design["known"].values[:, self._total], layout.visits
        kept = self._nugget.correlation(gap_years) * (known & known[before])
        white = whitener(design["patches"].values / self._noise_in(layout.years), before, kept)
        location_m = layout.plots.location_m
        # A censored plot bounds the total, which is counted as a measurement of it.
        used = np.flatnonzero(known | design["censored"].values[:, self._total])
        used = used[KDTree(location_m[used], leafsize=1).indices]
        pool = np.arange(len(used)) * min(len(used), MOST_OBSERVATIONS) // len(used)
        shares = np.bincount(pool)[pool] ** -0.5
        pooling = sparse.csr_array((shares, (pool, used)), shape=(pool[-1] + 1, len(known)))
        return Sums(pooling @ white, layout.plots, layout.years)

    def _covariance(self, one: Sums, other: Sums) -> NDArray:
        """In the prior: (sum of `one`, sum of `other`)."""
        columns = self._columns(one)
        covariance = columns @ (columns if other is one else self._columns(other)).T
        by_point = one.weights.tocsc()
        for own in _chunks(len(one.years)) if self._between_terms else ():
            weights = by_point[:, own]
            rows = np.unique(weights.indices)
            to_sums = other.weights @ self._between_points(one, own, other)
            covariance[rows] += weights[rows] @ to_sums.T
        return np.asarray(covariance)

    def _columns(self, sums: Sums) -> NDArray:
        """(sum, column): what standard coefficients multiply, in the intercept and dense terms."""
        layout = self._layout
        scales = [
            self._variances[t] ** 0.5 for t in layout.of_kind(BasisTerm) for _ in range(t.size)
        ]
        walk = sum(self._variances[term] for term in layout.of_kind(YearlyWalk))
        beyond = np.abs(sums.years - np.clip(sums.years, layout.first_year, layout.last_year))
        shared = np.full(len(beyond), self._intercept_sd), np.sqrt(walk * beyond / TIME_UNIT_YEARS)
        basis = [
            layout.basis(sums.points.take(own), sums.years[own]) for own in _chunks(len(beyond))
        ]
        return np.asarray(sums.weights @ np.column_stack([np.vstack(basis) * scales, *shared]))

    def _between_points(self, one: Sums, own: slice, other: Sums) -> NDArray[np.float32]:
        """(point of `other`, point of `one`), in the spatial terms and the categories."""
        points = one.points.take(own)
        covariance = np.zeros((len(other.years), len(points.x)), np.float32)
        for term in self._between_terms:
            part = term.correlation(other.points, points) * np.float32(self._variances[term])
            if term.changes:
                part *= np.outer(term.factor(other.years), term.factor(one.years[own]))
            covariance += part
        return covariance

    @property
    def _between_terms(self) -> list[LevelTerm | Space]:
        return [term for term in self._layout.terms if isinstance(term, LevelTerm | Space)]
