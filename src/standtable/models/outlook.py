"""What a fit leaves unknown of the stands, and what further plots would tell of it.

A stand's interval takes its patches as fresh draws. But its own plots measured some of them, and
pull its estimate their way, so the estimate's squared error is less than the interval's variance.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Unknown(NamedTuple):
    """One Gaussian field, independent of any other, that a new plot measures with noise."""

    stands: NDArray[np.float64]
    """(2, stand): what it adds to the variance of each stand's amount, and to the squared error."""
    between: NDArray[np.float32]
    """(2, stand, place): a plot's measurement's covariance with that amount; and the same plus
    twice that with the stand's patches. The plot cuts the squared error by their product over its
    variance."""
    places: NDArray[np.float64]
    """(place, place): the measurements' covariance, with their noise."""


class Outlook(NamedTuple):
    mean: NDArray[np.float64]
    """(stand), per hectare."""
    scatter: NDArray[np.float64]
    """(stand): the variance of its patches, which no number of plots takes out of its interval."""
    unknowns: list[Unknown]
