"""What a raster seems to be, for `standtable init`."""

import re
import warnings
from pathlib import Path
from typing import Literal

import numpy as np

Kind = Literal["mask", "canopy", "likely canopy", "stack", "categories", "plain"]

_MASK = r"mask|masque|forest.?land|non.?forest|(?<![a-z])(fnf|aoi|boundary)"
_CANOPY = r"(?<![a-z])(chm|vhm|mnh|mnc|ndsm|ndom)|canop|height|h[oö]e?he|hauteur"
_OTHER = (
    r"cover|clos|dens|slope|aspect|elev|wet|basal|volume|biomass|"
    r"(?<![a-z])(age|dem|dtm|dsm|twi|lai|sd|std|z?[pq]\d+)(?![a-z])"
)
_CATEGORIES = r"land.?(cover|use)|nlcd|soil|class|type|strat"
_COARSEST_CANOPY_M, _TALLEST_FT = 10, 400


def is_named_as_mask(path: Path) -> bool:
    return bool(re.search(_MASK, path.stem.casefold().replace("masked", "")))


def raster_kind(path: Path) -> tuple[Kind, bool] | None:
    """Its kind, by its name and an even sample of its pixels, and whether it names a CRS."""
    import rasterio

    try:
        with warnings.catch_warnings(action="ignore"), rasterio.open(path) as image:
            shape = min(image.height, 300), min(image.width, 300)
            values = image.read(1, out_shape=shape, masked=True).compressed() * image.scales[0]
            bands, crs, pixel = image.count, image.crs, image.res[0]
    except rasterio.errors.RasterioError:
        return None
    pixel_m = pixel * (100_000 if crs and crs.is_geographic else 1)
    return _kind(path, bands, pixel_m, values[values > -99]), bool(crs)


def _kind(path: Path, bands: int, pixel_m: float, values: np.ndarray) -> Kind:
    name = path.stem.casefold()
    is_whole = bool((values == values.round()).all())
    is_binary = is_whole and len(np.setdiff1d(values, 255)) <= 2
    if is_named_as_mask(path) or (bands == 1 and is_binary):
        return "mask"
    if bands > 1:
        return "stack"
    if is_whole and re.search(_CATEGORIES, name):
        return "categories"
    low, high = np.quantile(values, [0.005, 0.995])
    if re.search(_OTHER, name) or pixel_m > _COARSEST_CANOPY_M or not 2 < high < _TALLEST_FT:
        return "plain"
    if re.search(_CANOPY, name) and low < high / 1.5:
        return "canopy"
    return "likely canopy" if pixel_m <= 2 and abs(low) < 2 and 5 < high < 70 else "plain"
