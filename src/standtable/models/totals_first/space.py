"""The spatial terms: exponential processes of fixed ranges, each place given its neighbours."""

import json
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from standtable.models.correlation import JITTER, RANGE_MULTIPLE, correlation

if TYPE_CHECKING:
    import xarray as xr

_ENTRIES_AT_ONCE = 1_000_000


class Conditional(NamedTuple):
    weights: NDArray[np.float64]  # (range, place, neighbour)
    spread: NDArray[np.float64]  # (range, place): the standard deviation that is left


def neighbour_count(design: "xr.Dataset") -> int:
    asked, sites = json.loads(design.attrs["model"])["neighbours"], design.sizes["site"]
    return sites if asked == "all" else min(asked, sites)


def conditional(
    places: NDArray, known: NDArray, neighbours: NDArray, ranges_m: NDArray
) -> Conditional:
    """Kriging at `places` from their `neighbours`: rows of `known`, or −1 for none."""
    count = neighbours.shape[1]
    weights = np.empty((len(ranges_m), len(places), count))
    spread = np.empty(weights.shape[:2])
    step = max(1, _ENTRIES_AT_ONCE // count**2)
    for start in range(0, len(places), step):
        block = slice(start, start + step)
        present = neighbours[block] >= 0
        east, north = np.moveaxis(known[neighbours[block]] - places[block, None], -1, 0)
        away = np.sqrt(east**2 + north**2)
        apart = np.sqrt(
            (east[:, :, None] - east[:, None]) ** 2 + (north[:, :, None] - north[:, None]) ** 2
        )
        for which, decay in enumerate(RANGE_MULTIPLE["exponential"] / ranges_m):
            between = correlation("exponential", decay * apart)
            between *= present[:, :, None] & present[:, None]
            between[:, range(count), range(count)] = 1 + JITTER
            towards = correlation("exponential", decay * away) * present
            own = weights[which, block] = np.linalg.solve(between, towards[..., None])[..., 0]
            spread[which, block] = np.sqrt(np.maximum(1 - (own * towards).sum(axis=1), JITTER))
    return Conditional(weights, spread)
