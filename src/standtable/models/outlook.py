"""What a fit leaves unknown of the stands, and what further plots would tell of it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Unknown(NamedTuple):
    """One Gaussian field, independent of any other, that a new plot measures with noise."""

    stands: NDArray[np.float64]
    """(stand): the variance that it gives each stand's amount."""
    between: NDArray[np.float64]
    """(stand, place): the covariance of that amount with a plot's measurement."""
    places: NDArray[np.float64]
    """(place, place): the measurements' covariance, with their noise."""


class Outlook(NamedTuple):
    mean: NDArray[np.float64]
    """(stand), per hectare."""
    scatter: NDArray[np.float64]
    """(stand): the variance that no number of plots removes."""
    unknowns: list[Unknown]
