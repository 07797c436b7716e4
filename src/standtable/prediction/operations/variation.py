"""How far a place departs from what the plots say of it, in a way that averages out over area."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.spatial import KDTree

_WAVES = 128
_LONGEST = 32  # In spacings between plots. Near plots err together, over several of those.
# A grid's spacing is the distance to this neighbour. Off a grid, the first is far nearer.
_NEIGHBOUR = 4


class Variation:
    """Gaussian fields with a variance of 1 on a plot, as sums of random waves.

    Every octave of wavelength has the same variance, so that of an area's mean falls with the area
    more slowly than for independent plots, as in Fairfield Smith's law. Neighbouring pieces share
    the waves, and it does not matter how the ground is cut into pieces.
    """

    def __init__(
        self, design: xr.Dataset, shape: tuple[int, int], random: np.random.Generator
    ) -> None:
        """`shape` is the number of samples and of fields."""
        sites = np.column_stack([design["site_easting_m"], design["site_northing_m"]])
        side_m = 100 * np.sqrt(design.attrs["reference_area_ha"])
        apart_m = KDTree(sites).query(sites, min(_NEIGHBOUR + 1, len(sites)))[0]
        spacing_m = np.median(apart_m.reshape(len(sites), -1)[:, -1]).clip(2 * side_m, 1e5)
        frequency = 2 * np.pi / np.geomspace(2 * side_m, _LONGEST * spacing_m, _WAVES)
        angle, self._phase = random.uniform(0, 2 * np.pi, (2, _WAVES))
        self._waves = frequency * np.array([np.cos(angle), np.sin(angle)])
        self._heights = random.standard_normal((*shape, _WAVES), np.float32)

    def over(self, points_m: NDArray) -> NDArray[np.float32]:
        """(sample, field): the mean over those points."""
        waves = np.cos(points_m @ self._waves + self._phase).mean(axis=0) * np.sqrt(2 / _WAVES)
        return self._heights @ waves.astype(np.float32)
