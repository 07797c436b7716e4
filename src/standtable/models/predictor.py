"""How a fitted form turns places into draws: each on its own, jointly, or as tallied plots.

A place's draws may depend on the seed and on its own key, but not on which places share a call.
"""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import xarray as xr
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy import sparse


class Places(NamedTuple):
    """Cells or plots, as the fit sees them."""

    location_m: NDArray[np.float64]
    """(place, 2), in the CRS of the fitted plots."""
    x: NDArray[np.floating]
    """(place, covariate), from the form's `encode`."""
    keys: NDArray[np.uint64]
    """(place): each place's own random stream, for `kernels.variates.branches`."""
    canopy: NDArray[np.floating] | None = None
    """(place, column), from the form's `canopy_columns`. None for ordinary places."""
    stand: NDArray[np.int64] | None = None
    """(place): the key of its stand in the fit's `StandMap`. With None, its location says."""

    def take(self, chosen: slice | NDArray) -> "Places":
        return Places._make(None if field is None else field[chosen] for field in self)


class CellDraws(NamedTuple):
    """What stands on an area at each place, in some of the classes or in all of them."""

    classes: slice
    """Which classes the arrays hold, with its start and stop given."""
    mean_trees_per_ha: NDArray[np.float32]
    """(place, group, class): the mean over the draws, best taken before stems are drawn."""
    mean_basal_area_m2_ha: NDArray[np.float32]
    """(place, group, class)."""
    stems: NDArray[np.float32] | NDArray[np.int32]
    """(place, group, class, sample) on the area, not per hectare. They need not be whole."""
    basal_area_m2: NDArray[np.float32]
    """(place, group, class, sample): that of those stems."""
    values: NDArray[np.float32] | None = None
    """(place, group, value, sample): each of the design's values, summed over those stems. With
    None, a stem has its class's mean."""
    capped: NDArray | float = 0
    """(place): how many draws of a group and class were held to a cap."""


class Block(NamedTuple):
    """Cells that are drawn together, and the pieces of stands that they make up."""

    number: int
    cells: Places
    """Their centres. Treeless cells are left out, so there may be none."""
    hectares: "sparse.csr_array"
    """(piece, cell): the area that they share."""
    pieces: NDArray[np.int64]
    """(piece): a number that no other piece has, and that is the same in every year."""
    cell_m: float = 0
    """A cell's side. With 0, the cells are points that share no ground with a plot."""


class PieceDraws(NamedTuple):
    """What stands on a whole piece, not per hectare: (sample, group, class)."""

    expected_stems: NDArray[np.floating]
    """Before stems are drawn. Means are taken from these, which have less noise."""
    expected_basal_area_m2: NDArray[np.floating]
    stems: NDArray[np.floating]
    basal_area_m2: NDArray[np.floating]
    values: NDArray[np.floating] | None = None
    """(sample, group, class, value). With None, a stem has its class's mean."""
    capped: float = 0
    """Its part of the number of its block's intensities that were held to a cap."""


class CountSummary(NamedTuple):
    """The predictive distribution of each count on a plot, (plot, group, class)."""

    mean: NDArray
    sd: NDArray
    log_score: NDArray
    """−log P(Y = the tallied count)."""
    below: NDArray
    """P(Y < the tallied count)."""
    lower: NDArray
    """The smallest count whose distribution function reaches 2.5%."""
    upper: NDArray
    """The same for 97.5%."""


class PlotDraws(NamedTuple):
    """Plots that the fit did not see, as a tally of each would show them."""

    counts: CountSummary
    trees_per_ha: NDArray[np.floating]
    """(plot, group, sample)."""
    basal_area_m2_ha: NDArray[np.floating]
    """(plot, group, sample)."""
    values: NDArray[np.floating] | None = None
    """(plot, group, value, sample), per hectare. With None, a stem has its class's mean."""


class FittedDraws(NamedTuple):
    """The fit's own plots, given their tallies."""

    trees_per_ha: NDArray[np.floating]
    """(plot, group, class, sample): expected."""
    deviances: NDArray[np.float64] | None = None
    """(2, plot): the mean deviance, and that at the posterior mean. None where DIC is undefined."""


class Predictor(Protocol):
    @property
    def block_size(self) -> int:
        """The most places that `cells`, `plots` and `fitted` are given at a time."""

    def cells(self, places: Places, area_ha: float) -> Iterator[CellDraws]:
        """Each place on its own. The parts cover every class once, and may be a single one."""

    def pieces(self, blocks: Iterable[Block], tied: bool, threads: int) -> Iterator[PieceDraws]:
        """Joint draws for each piece of each block, in their order.

        Blocks are `tied` to each other, and to those of other calls, by the net of `models/net.py`.
        """

    def plots(self, places: Places, plots: xr.Dataset) -> PlotDraws:
        """`plots` has their `count`, `exposure_ha` and `area_ha`. With visits it has their `year`,
        which holds in place of the predictor's."""

    def fitted(self, plots: slice) -> FittedDraws:
        """For these of the design's plots."""


def blocks_of(predictor: Predictor, places: int) -> Iterator[slice]:
    """As many of that number of places at a time as the predictor takes."""
    step = predictor.block_size
    return (slice(start, min(start + step, places)) for start in range(0, places, step))
