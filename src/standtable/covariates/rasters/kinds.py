"""What a raster file looks like, from its name, its header and a sample of its pixels."""

import re
from pathlib import Path
from typing import Literal

import numpy as np

from standtable.covariates.rasters.bands import data_bands
from standtable.covariates.rasters.opening import Image, opened_file
from standtable.covariates.rasters.pixels import sampled_pixels
from standtable.study.covariate_keys import Raster
from standtable.study.errors import InputError

Kind = Literal["canopy", "stack", "mask", "categories", "plain"]

_MASK = re.compile(r"mask(?!ed)|\bfnf\b|non ?forest")
_CANOPY = re.compile(
    r"chm|\b(n ?dsm|n ?dom|mnh|mnc|mhc|vhm|tch|ohm)\b|(canopy|veg\w*|tree|forest) ?(h|$)|height"
)
_CODES = re.compile(r"class|type|soil|land ?(cover|use)|nlcd|strat|zone|unit|geolog|habitat")
_OTHER = re.compile(
    r"\b(dem|dtm|dsm|dgm|mnt|twi|tpi|age|p\d+|zq\d+|q\d+)\b|elev|terrain|slope|aspect|wet|cover"
    r"|dens|intens|ndvi|biomass|volume|shade|dist|depth"
)
_MOST_CODES = 30


def _words(path: Path) -> str:
    return re.sub(r"[\W_]+", " ", path.stem.casefold())


def is_named_as_mask(path: Path) -> bool:
    return bool(_MASK.search(_words(path)))


def raster_kind(path: Path) -> Kind | None:
    """None if it cannot be read."""
    try:
        with opened_file("rasters", path) as file:
            if len(data_bands(file)) > 1:
                return "stack"
            image = Image("rasters", Raster(path=path), file, "")
            values = sampled_pixels(image, 1, refuse_fills=False)
            has_palette = file.colorinterp[0].name == "palette"
    except InputError:
        return None
    name = _words(path)
    levels = np.unique(values)
    whole = bool((levels == levels.round()).all())
    # A mask may also be coded 1 and 2, and have 255 outside.
    is_binary = whole and 0 < (levels != 255).sum() <= 2
    if is_named_as_mask(path) or (is_binary and (0 in levels or not _CODES.search(name))):
        return "mask"
    if not len(values):
        return "canopy" if _CANOPY.search(name) else "plain"
    low, high = np.percentile(values, [1, 99])
    # Unnamed, it must have both bare ground and trees.
    likely = (np.abs(values) < 0.1).mean() > 0.01 and 10 < high < 60 and np.median(values) > 5
    named = _CANOPY.search(name)
    if (named or (likely and not whole)) and not _OTHER.search(name) and -5 < low < 60 and high > 2:
        return "canopy"
    if whole and (has_palette or (len(levels) <= _MOST_CODES and _CODES.search(name))):
        return "categories"
    return "plain"
