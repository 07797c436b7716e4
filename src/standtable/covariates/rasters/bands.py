"""The bands that `rasters.NAME.bands` chooses, and their names."""

import re
from collections import Counter
from typing import Any

from standtable.study.covariate_keys import Raster
from standtable.study.errors import InputError
from standtable.study.wording import quoted, suggestion


def plain_name(label: str) -> str:
    """As part of a covariate's name: FUSION's `Elev P95` is `Elev_P95`."""
    return re.sub(r"[^\w.\-]+", "_", label).strip("_")


def band_names(file: Any) -> list[str]:
    """A band without a description of its own goes by its number."""
    names = [plain_name(label or "") for label in file.descriptions]
    times = Counter(name.casefold() for name in names)
    return [
        name if name and times[name.casefold()] == 1 else f"{name or 'band'}_{number}"
        for number, name in enumerate(names, 1)
    ]


def alpha_bands(file: Any) -> list[int]:
    """GDAL marks any fourth band of bytes as alpha, even one that is named as infrared."""
    return [
        number
        for number, kind, name in zip(
            file.indexes, file.colorinterp, file.descriptions, strict=True
        )
        if kind.name == "alpha" and "alpha" in (name or "alpha").casefold()
    ]


def data_bands(file: Any) -> list[int]:
    return sorted(set(file.indexes) - set(alpha_bands(file)))


def chosen_bands(name: str, raster: Raster, file: Any) -> dict[str, int]:
    """Each covariate's name, and its band's number."""
    if not raster.bands:
        return {name: raster.band}
    names, chosen = band_names(file), {}
    numbers = {band.casefold(): number for number, band in enumerate(names, 1)}
    numbers = {str(number): number for number in numbers.values()} | numbers
    for band in data_bands(file) if raster.bands == "all" else raster.bands:
        number = band if isinstance(band, int) else numbers.get(plain_name(band).casefold(), 0)
        if not 0 < number <= len(names):
            advice = suggestion(band, names) if isinstance(band, str) else f"It has {len(names)}."
            raise InputError(
                f"rasters.{name}.bands: {raster.path} has no band {quoted(str(band))}. {advice}"
            )
        chosen[f"{name}_{names[number - 1]}"] = number
    return chosen
