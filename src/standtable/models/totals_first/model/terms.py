"""The terms of which each field f is the sum, and where each one's coefficients lie.

A term is a Gaussian process with a scale of its own in each field. With visits in different years,
most terms also enter as an interaction with time.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from standtable.models.correlation import RANGE_MULTIPLE, correlation
from standtable.models.predictor import Places
from standtable.models.stands import StandMap
from standtable.models.totals_first.model.canopy import Canopy

if TYPE_CHECKING:
    import xarray as xr

TIME_UNIT_YEARS = 20  # An interaction's scale is that of its change over this long.
_NON_LINEAR_LENGTH = 1.5
_MOST_FAMILIES, _SMALLEST_FAMILY = 4, 3

Kind = TypeVar("Kind", bound="Term")


@dataclass(frozen=True, eq=False)
class Term:
    layout: "Layout"
    label: str
    size: int
    """The number of its coefficients in one field."""
    changes: bool = False
    """Whether it is multiplied by time."""
    start: int = 0

    interacts_with_time: ClassVar[bool] = True
    may_vanish: ClassVar[bool] = False
    """Whether many forests lack it altogether, so that its scale in a total has a spike at 0."""

    @property
    def name(self) -> str:
        return self.label + ", change" * self.changes

    @property
    def at(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    def tied_to(self) -> str | None:
        """The nugget's parameter in whose unit its scale in a total has its prior, if any."""
        return None

    @property
    def prior_size(self) -> float:
        """What multiplies the size of that prior."""
        return 1

    @property
    def composition_prior_size(self) -> float:
        """What multiplies the size of its scales' prior in the composition."""
        return 1

    def factor(self, years: NDArray | float) -> NDArray:
        return self.layout.time(years) if self.changes else np.ones(np.shape(years))


class BasisTerm(Term):
    """Columns, times independent standard normal coefficients."""

    def columns(self, places: Places, years: NDArray) -> NDArray:
        raise NotImplementedError

    def columns_at_plots(self, plots: slice) -> NDArray:
        return self.columns(self.layout.plots.take(plots), self.layout.years[plots])


@dataclass(frozen=True, eq=False, kw_only=True)
class Linear(BasisTerm):
    covariates: NDArray[np.intp]

    def columns(self, places: Places, years: NDArray) -> NDArray:
        return places.x[:, self.covariates].astype(float) / math.sqrt(self.size)


class NonLinear(BasisTerm):
    """A Matérn 3/2 process over the covariates, by Nyström's method (Williams and Seeger 2001)."""

    def columns(self, places: Places, years: NDArray) -> NDArray:
        (landmarks, to_bends), numeric = self._landmarks, self.layout.numeric
        near = covariate_correlation(places.x[:, numeric].astype(float), landmarks)
        return np.asarray(near @ to_bends)

    @cached_property
    def _landmarks(self) -> tuple[NDArray, NDArray]:
        design = self.layout.design
        x = design["x"].values[design["landmark_plot"].values][:, self.layout.numeric]
        return x, design["landmark_bend"].values


class CrownShape(BasisTerm):
    """Linear in how pointed and slim the crowns are, which tells conifers from broadleaves."""

    @property
    def tied_to(self) -> str | None:
        """A volume's nugget is tiny. It would pin the one coefficient, and stall the scale."""
        return "nugget_sd"

    def columns(self, places: Places, years: NDArray) -> NDArray:
        return Canopy.of(self.layout.design, places.canopy, len(years)).sharpness


class BetweenVisits(BasisTerm):
    """Linear in how a visit's covariates differ from its plot's. It is 0 at any other place."""

    interacts_with_time = False

    def columns(self, places: Places, years: NDArray) -> NDArray:
        return np.zeros((len(years), self.size))

    def columns_at_plots(self, plots: slice) -> NDArray:
        return np.asarray(self.layout.design["x_shift"].values[plots] / math.sqrt(self.size))


class Trend(BasisTerm):
    """The whole forest's slope in time."""

    interacts_with_time = False

    def columns(self, places: Places, years: NDArray) -> NDArray:
        return self.layout.time(years)[:, None]


class YearlyWalk(BasisTerm):
    """The whole forest's random walk. Its coefficients are the steps between the visits' years."""

    interacts_with_time = False

    @property
    def composition_prior_size(self) -> float:
        """A whole forest's shares wander little about their trend."""
        return 1 / 4

    def columns(self, places: Places, years: NDArray) -> NDArray:
        return self.steps(years, np.arange(self.layout.first_year, self.layout.last_year))

    def steps(self, years: NDArray, step_years: NDArray) -> NDArray:
        """(place, step): how much of each year's step lies between the first visit and `years`."""
        taken = np.clip(years[:, None] - step_years, 0, 1) - (step_years < self.layout.first_year)
        return np.asarray(taken / math.sqrt(TIME_UNIT_YEARS))

    def years_beyond(self, year: float) -> NDArray[np.int64]:
        """Those whose steps no visit has seen, on the way to `year`."""
        first, last = self.layout.first_year, self.layout.last_year
        return np.r_[math.floor(year) : first, last : math.ceil(year)].astype(int)


class NodeTerm(Term):
    """Each fitted plot takes one of its coefficients."""

    def plot_nodes(self) -> NDArray[np.int64]:
        raise NotImplementedError

    def plot_factors(self) -> NDArray:
        return self.factor(self.layout.years)

    def node_correlation(self) -> NDArray:
        return np.eye(self.size)


class LevelTerm(NodeTerm):
    """An independent effect for each level. One that no plot had is numbered from `size` up."""

    def levels(self, places: Places) -> NDArray[np.int64]:
        raise NotImplementedError

    def plot_nodes(self) -> NDArray[np.int64]:
        return self.levels(self.layout.plots)

    def correlation(self, one: Places, other: Places) -> NDArray:
        return np.asarray(np.equal.outer(self.levels(one), self.levels(other)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Category(LevelTerm):
    covariate: int

    def levels(self, places: Places) -> NDArray[np.int64]:
        return places.x[:, self.covariate].astype(np.int64)


class Stand(LevelTerm):
    may_vanish = True  # Stands may be arbitrary blocks.

    @property
    def composition_prior_size(self) -> float:
        """A stand may be pure, and lack a group altogether."""
        return 1 if self.changes else 12

    @property
    def prior_size(self) -> float:
        return 1 / 3

    def levels(self, places: Places) -> NDArray[np.int64]:
        keys = self.layout.stands_of(places)
        fitted, first = np.unique(self.layout.plot_stands, return_index=True)
        at = np.minimum(np.searchsorted(fitted, keys), len(fitted) - 1)
        return np.where(fitted[at] == keys, self.plot_nodes()[first[at]], self.size + keys)

    def plot_nodes(self) -> NDArray[np.int64]:
        return np.asarray(self.layout.design["plot_stand"].values)


@dataclass(frozen=True, eq=False, kw_only=True)
class Space(NodeTerm):
    """An exponential process of a fixed range. `space.py` has its nearest-neighbour form."""

    which: int
    """Of the design's ranges, from the shortest."""

    @property
    def tied_to(self) -> str | None:
        """Plots can hardly tell the shortest range from the nugget, and a chain that lets it take
        the nugget's place sticks there. So it is with their changes."""
        return None if self.which else "drift" if self.changes else "nugget_sd"

    @property
    def prior_size(self) -> float:
        """δ is the nugget's change over one year, and an interaction's scale is over many."""
        return math.sqrt(TIME_UNIT_YEARS) if self.tied_to == "drift" else 1

    def plot_nodes(self) -> NDArray[np.int64]:
        return np.asarray(self.layout.design["plot_site"].values)

    def node_correlation(self) -> NDArray:
        return self._between(self.layout.sites, self.layout.sites, np.float64)

    def correlation(self, one: Places, other: Places) -> NDArray:
        return self._between(one.location_m, other.location_m, np.float32)

    def _between(self, one: NDArray, other: NDArray, precision: type) -> NDArray:
        from scipy.spatial.distance import cdist  # Slow to import, and plans need only the sizes.

        decay = float(RANGE_MULTIPLE["exponential"] / self.layout.design["range_m"][self.which])
        # Arithmetic is slow on the tiny numbers that lie beyond this.
        return np.asarray(np.exp(np.maximum(-decay * cdist(one, other).astype(precision), -40)))


class CompositionNugget(NodeTerm):
    """A plot's own effect, of a variance in proportion to a₀/a. The totals' is in `nugget.py`."""

    def plot_nodes(self) -> NDArray[np.int64]:
        return self.layout.plot_number

    def plot_factors(self) -> NDArray:
        return np.asarray(self.layout.design["patches"].values ** -0.5 * super().plot_factors())


def _terms_of(layout: "Layout") -> Iterator[Term]:
    """Basis terms come first, and then levels, space and the nugget. One of size 0 is left out."""
    design = layout.design
    for label, columns in _families(design["covariate_source"].values[layout.numeric]).items():
        yield Linear(layout, label, len(columns), covariates=layout.numeric[columns])
    yield NonLinear(layout, "bending", design.sizes["bend"])
    yield CrownShape(layout, "crown shape", int("plot_canopy" in design))
    yield BetweenVisits(layout, "between visits", design.sizes.get("shifted", 0))
    if layout.has_time:
        yield Trend(layout, "drift", 1)
        yield YearlyWalk(layout, "years", layout.last_year - layout.first_year)
    for column, levels in enumerate(design["covariate_levels"].values):
        yield Category(layout, f"by {design['covariate'].values[column]}", levels, covariate=column)
    yield Stand(layout, "stand", np.max(design.get("plot_stand", -1)).item() + 1)
    for which, range_m in enumerate(design["range_m"].values):
        yield Space(layout, f"space {range_m:.0f} m", design.sizes["site"], which=which)
    yield CompositionNugget(layout, "patch", layout.plot_number.max() + 1)


def covariate_correlation(x: NDArray, landmarks: NDArray) -> NDArray[np.float64]:
    """That of the non-linear term, between standardised covariates (place, p)."""
    squares = (x**2).sum(axis=1)[:, None] + (landmarks**2).sum(axis=1) - 2 * x @ landmarks.T
    distances = np.sqrt(np.maximum(squares, 0) / x.shape[1]) / _NON_LINEAR_LENGTH
    return correlation("matern_1.5", math.sqrt(3) * distances)


def _families(sources: NDArray) -> dict[str, NDArray[np.intp]]:
    """A source of several covariates has a linear term of its own, so that a stack of weak bands
    does not drown a strong canopy model. The rest share one."""
    names, which, sizes = np.unique(sources, return_inverse=True, return_counts=True)
    largest = np.argsort(-sizes, kind="stable")[:_MOST_FAMILIES]
    apart = largest[(sizes[largest] >= _SMALLEST_FAMILY) & (len(names) > 1)]
    families = {f"linear in {names[source]}": np.flatnonzero(which == source) for source in apart}
    return families | {"linear": np.flatnonzero(~np.isin(which, apart))}


class Visits(NamedTuple):
    before: NDArray[np.int64]  # (plot): the same plot's last visit before this one, or −1
    gap_years: NDArray[np.float64]  # (plot): the time since then


class Layout:
    """A design's terms, and its plots in time. The totals have every term but the last kind."""

    def __init__(self, design: "xr.Dataset") -> None:
        self.design = design
        self.years = design["year"].values if "year" in design else np.zeros(design.sizes["plot"])
        self.has_time = bool(np.ptp(self.years) > 0)
        self.flight_year = design.attrs.get("flight_year") if "year" in design else None
        self.first_year, self.last_year = math.floor(min(self.years)), math.ceil(max(self.years))
        plots = design["plot_id" if "plot_id" in design else "plot"].values
        self.plot_number = np.unique(plots.astype(str), return_inverse=True)[1]

    @cached_property
    def terms(self) -> list[Term]:
        terms: list[Term] = []
        for term in (term for term in _terms_of(self) if term.size):
            for changes in [False, True][: 1 + (self.has_time and term.interacts_with_time)]:
                terms.append(
                    replace(term, changes=changes, start=terms[-1].at.stop if terms else 0)
                )
        return terms

    def of_kind(self, kind: type[Kind]) -> list[Kind]:
        return [term for term in self.terms if isinstance(term, kind)]

    @property
    def smooth(self) -> list[Term]:
        """All but the composition's nugget."""
        return [term for term in self.terms if not isinstance(term, CompositionNugget)]

    @cached_property
    def numeric(self) -> NDArray[np.intp]:
        """The columns of x that are no categories."""
        return np.flatnonzero(self.design["covariate_levels"].values == 0)

    @cached_property
    def sites(self) -> NDArray[np.float64]:
        return np.column_stack([self.design[f"site_{axis}ing_m"] for axis in ("east", "north")])

    @cached_property
    def plots(self) -> Places:
        """The fitted plots, as places."""
        design, keys = self.design, np.arange(len(self.years), dtype=np.uint64)
        canopy = design["plot_canopy"].values if "plot_canopy" in design else None
        return Places(self.sites[design["plot_site"].values], design["x"].values, keys, canopy)

    @cached_property
    def canopy(self) -> Canopy:
        """At the fitted plots."""
        return Canopy.of(self.design, self.plots.canopy, len(self.years))

    @cached_property
    def stand_map(self) -> StandMap:
        return StandMap.of(self.design)

    @cached_property
    def plot_stands(self) -> NDArray[np.int64]:
        return self.stands_of(self.plots)

    def stands_of(self, places: Places) -> NDArray[np.int64]:
        return self.stand_map.keys(places.location_m) if places.stand is None else places.stand

    @cached_property
    def visits(self) -> Visits:
        order = np.lexsort((self.years, self.plot_number))
        follows = np.diff(self.plot_number[order]) == 0
        before = np.full(len(order), -1)
        before[order[1:][follows]] = order[:-1][follows]
        return Visits(before, np.where(before < 0, 0.0, self.years - self.years[before]))

    def time(self, years: NDArray | float) -> NDArray[np.float64]:
        since = np.asarray(years, float) - self.design.attrs["centre_year"]
        return np.asarray(since / TIME_UNIT_YEARS * self.has_time)

    def stale_years(self, years: NDArray | float) -> NDArray[np.float64]:
        """Between those years and the flight."""
        return np.asarray(np.abs(np.asarray(years, float) - (self.flight_year or years)))

    def basis(self, places: Places, years: NDArray | float) -> NDArray[np.float64]:
        """The columns (place, column) that the first coefficients multiply, at new places."""
        years = np.broadcast_to(years, len(places.x))
        return self._stacked(lambda term: term.columns(places, years), years)

    def plot_basis(self, plots: slice = slice(None)) -> NDArray[np.float64]:
        return self._stacked(lambda term: term.columns_at_plots(plots), self.years[plots])

    def _stacked(self, columns: Callable[[BasisTerm], NDArray], years: NDArray) -> NDArray:
        parts = [np.empty((len(years), 0))]
        for term in self.of_kind(BasisTerm):
            # An interaction comes straight after its term.
            parts.append(parts[-1] * self.time(years)[:, None] if term.changes else columns(term))
        return np.hstack(parts)

    @cached_property
    def plot_nodes(self) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """(plot, term of nodes): a fitted plot's coefficient, and what multiplies it."""
        terms = self.of_kind(NodeTerm)
        nodes = np.column_stack([term.start + term.plot_nodes() for term in terms])
        return nodes, np.column_stack([term.plot_factors() for term in terms])

    def sum_at_plots(self, coefficients: NDArray, plots: slice = slice(None)) -> NDArray:
        """f (..., plot, field) before it is centred, from (..., coefficient, field)."""
        basis, (nodes, factors) = self.plot_basis(plots), self.plot_nodes
        present = nodes[0] < coefficients.shape[-2]
        taken = coefficients[..., nodes[plots][:, present], :] * factors[plots][:, present, None]
        return np.asarray(basis @ coefficients[..., : basis.shape[1], :] + taken.sum(axis=-2))
