"""Which terms a design has, and where each one's coefficients lie.

With visits in different years every term has a twin that is multiplied by time, and the whole
forest drifts: by a slope, and by a random walk with a step each year.
"""

import math
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from standtable.models.correlation import correlation

if TYPE_CHECKING:
    import xarray as xr

TIME_UNIT_YEARS = 20  # A twin's scale is that of its change over this long.
_BEND_LENGTH = 1.5
_MOST_FAMILIES, _SMALLEST_FAMILY = 4, 3


class Term(NamedTuple):
    name: str
    kind: str  # linear, bending, shift, drift, years, category, space or patch
    which: int  # Which family of covariates, category or range
    changes: bool  # Whether it is multiplied by time
    at: slice  # Its coefficients


def bending(x: NDArray, landmarks: NDArray) -> NDArray[np.float64]:
    """The bending term's correlations, between standardised covariates (place, p)."""
    squares = (x**2).sum(axis=1)[:, None] + (landmarks**2).sum(axis=1) - 2 * x @ landmarks.T
    distances = np.sqrt(np.maximum(squares, 0) / x.shape[1]) / _BEND_LENGTH
    return correlation("matern_1.5", math.sqrt(3) * distances)


def _families(sources: NDArray) -> dict[str, NDArray[np.intp]]:
    """A source of several covariates has a linear term of its own, so that a stack of weak bands
    does not drown a strong canopy model. The rest share one."""
    names, which, sizes = np.unique(sources, return_inverse=True, return_counts=True)
    largest = np.argsort(-sizes, kind="stable")[:_MOST_FAMILIES]
    apart = largest[(sizes[largest] >= _SMALLEST_FAMILY) & (len(names) > 1)]
    families = {f"linear in {names[own]}": np.flatnonzero(which == own) for own in apart}
    rest = np.flatnonzero(~np.isin(which, apart))
    return families | ({"linear": rest} if len(rest) else {})


class Layout:
    """The patch terms come last. Only the mix has them: the totals' patch is their noise."""

    def __init__(self, design: "xr.Dataset") -> None:
        self._design = design
        levels = design["covariate_levels"].values
        self.numeric, self.categories = np.flatnonzero(levels == 0), np.flatnonzero(levels)
        self.years = design["year"].values if "year" in design else np.zeros(design.sizes["plot"])
        self.has_time = bool(np.ptp(self.years) > 0)
        self.centre_year = float(design.attrs["centre_year"])
        self.first_year, self.last_year = math.floor(min(self.years)), math.ceil(max(self.years))
        plots = design["plot_id" if "plot_id" in design else "plot"].values
        self.plot_number = np.unique(plots.astype(str), return_inverse=True)[1]

        names, sites = design["covariate"].values, design.sizes["site"]
        self.families = _families(design["covariate_source"].values[self.numeric])
        sizes = [
            (name, "linear", which, len(columns))
            for which, (name, columns) in enumerate(self.families.items())
        ]
        sizes += [("bending", "bending", 0, design.sizes["bend"])]
        sizes += [("between visits", "shift", 0, design.sizes.get("shifted", 0))]
        sizes += [("drift", "drift", 0, 1), ("years", "years", 0, self.last_year - self.first_year)]
        sizes += [(f"by {names[c]}", "category", int(c), levels[c]) for c in self.categories]
        sizes += [
            (f"space {range_m:.0f} m", "space", which, sites)
            for which, range_m in enumerate(design["range_m"].values)
        ]
        sizes += [("patch", "patch", 0, self.plot_number.max() + 1)]
        self.terms: list[Term] = []
        end = 0
        for name, kind, which, size in sizes:
            versions = {"drift": [True], "years": [False], "shift": [False]}.get(
                kind, [False, True]
            )
            for changes in versions if size else ():
                if self.has_time or not (changes or kind == "years"):
                    label = name + ", change" * (changes and kind != "drift")
                    self.terms.append(Term(label, kind, which, changes, slice(end, end + size)))
                    end += size

    def of_kind(self, *kinds: str) -> list[Term]:
        return [term for term in self.terms if term.kind in kinds]

    @cached_property
    def dense(self) -> list[Term]:
        return self.of_kind("linear", "bending", "shift", "drift", "years")

    def time(self, years: NDArray | float) -> NDArray[np.float64]:
        return (np.asarray(years, float) - self.centre_year) / TIME_UNIT_YEARS

    def basis(self, x: NDArray, years: NDArray | float) -> NDArray[np.float64]:
        """The columns (place, column) that the first coefficients multiply, at new places."""
        numeric, years = x[:, self.numeric].astype(float), np.broadcast_to(years, len(x))
        steps = np.clip(years[:, None] - np.arange(self.first_year, self.last_year), 0, 1)
        columns = {"drift": np.ones((len(x), 1)), "years": steps / math.sqrt(TIME_UNIT_YEARS)}
        columns["shift"] = np.zeros((len(x), self._design.sizes.get("shifted", 0)))
        if len(self.numeric):
            landmarks, to_bends = self._bends
            columns["bending"] = bending(numeric, landmarks) @ to_bends
        time = self.time(years)[:, None]
        linear = [numeric[:, own] / math.sqrt(len(own)) for own in self.families.values()]
        parts = [
            (linear[term.which] if term.kind == "linear" else columns[term.kind])
            * (time if term.changes else 1)
            for term in self.dense
        ]
        return np.hstack([np.empty((len(x), 0)), *parts])

    def plot_basis(self, plots: slice = slice(None)) -> NDArray[np.float64]:
        """The same at the fitted plots, whose covariates may have shifted between visits."""
        basis = self.basis(self._design["x"].values[plots], self.years[plots])
        for term in self.of_kind("shift"):
            shift = self._design["x_shift"].values[plots]
            basis[:, term.at] = shift / math.sqrt(shift.shape[1])
        return basis

    @cached_property
    def plot_nodes(self) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """(plot, term past the dense ones): a fitted plot's coefficient, and what multiplies it."""
        design, nodes, factors = self._design, [], []
        for term in self.terms[len(self.dense) :]:
            node, factor = design["plot_site"].values, np.ones(len(self.years))
            if term.kind == "category":
                node = design["x"].values[:, term.which].astype(np.int64)
            elif term.kind == "patch":
                node, factor = self.plot_number, design["patches"].values ** -0.5
            nodes.append(term.at.start + node)
            factors.append(factor * (self.time(self.years) if term.changes else 1))
        return np.column_stack(nodes), np.column_stack(factors)

    @cached_property
    def _bends(self) -> tuple[NDArray, NDArray]:
        landmarks = self._design["x"].values[self._design["landmark_plot"].values]
        return landmarks[:, self.numeric], self._design["landmark_bend"].values


class Visits(NamedTuple):
    before: NDArray[np.int64]  # (plot): the same plot's last visit before this one, or −1
    gap_years: NDArray[np.float64]  # (plot): the time since then


def link_visits(layout: Layout) -> Visits:
    order = np.lexsort((layout.years, layout.plot_number))
    follows = np.diff(layout.plot_number[order]) == 0
    before = np.full(len(order), -1)
    before[order[1:][follows]] = order[:-1][follows]
    return Visits(before, np.where(before < 0, 0.0, layout.years - layout.years[before]))
