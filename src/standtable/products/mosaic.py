"""From predicted tiles to the GeoTIFFs and their summary, with one tile in memory at a time."""

from collections.abc import Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from standtable.evaluation.bias import map_warnings
from standtable.evaluation.totals import TOTALS
from standtable.files.atomic import replacing, write_json
from standtable.files.grid import Grid
from standtable.files.rasters import Piece, write_cog
from standtable.inventory.stem_sizes import open_top_warning
from standtable.models.fit import Fit
from standtable.prediction.quantities import MAP_STATISTICS
from standtable.products.map_layers import Layer, map_layers
from standtable.study.errors import InputError
from standtable.study.schema import Study

_MEAN = MAP_STATISTICS.index("mean")
_NOTABLY_CAPPED, _NOTABLY_EXTRAPOLATED = 0.01, 0.25


def write_tile(path: Path, cells: xr.Dataset, left_out: int) -> None:
    """Keep what `predict_cells` gave as bare arrays, which open quickly once for each raster."""
    with replacing(path) as partial, h5py.File(partial, "w") as tile:
        for name in ("column", "row", "trees_per_ha", "totals", "chance", "capped_share"):
            tile[name] = cells[name].values
        tile["flags"] = np.array([cells["extrapolated"], cells["treeless"]], np.uint8)
        tile["left_out"] = left_out
        tile["x_sum"] = cells["design_x"].values[:, ~cells["treeless"].values].sum(1, dtype=float)


def write_maps(folder: Path, grid: Grid, tiles: Sequence[Path], fit: Fit, study: Study) -> None:
    summary = _summarise(grid, tiles, fit, study)
    design = fit.design
    bounds_cm = [*design["dbh_min_cm"].values, design["dbh_max_cm"].values[-1]]
    tags = _tags(fit, study)
    for layer in map_layers(
        design["group"].values.tolist(), bounds_cm, study.thresholds, study.units
    ):
        asked = study.thresholds[layer.bands[0]] if layer.variable == "chance" else None
        write_cog(
            folder / layer.path,
            grid,
            _pieces(tiles, layer),
            bands=layer.bands,
            units=layer.unit,
            tags=tags | ({"threshold": asked.model_dump_json()} if asked else {}),
            dtype=layer.dtype,
        )
    write_json(folder / "summary.json", summary)


def _pieces(tiles: Sequence[Path], layer: Layer) -> Iterator[Piece]:
    for path in tiles:
        with h5py.File(path) as tile:
            if tile["column"].size:
                values = tile[layer.variable][layer.part] * layer.factor
                yield tile["column"][()], tile["row"][()], values


def _tags(fit: Fit, study: Study) -> dict[str, Any]:
    tags = {
        "standtable_version": version("standtable"),
        "fit_id": fit.draws.attrs["fit_id"],
        "model": fit.design.attrs["name"],
        "model_settings": fit.design.attrs["model"],
        "priors": fit.design.attrs["priors"],
        "fitted_plots": fit.design.sizes["plot"],
        "draws": fit.draws.sizes["sample"],
        "seed": study.seed,
        "count_area_ha": study.maps.count_area_ha,
        "min_canopy_m": study.maps.min_canopy_m,
        "hold_covariates": study.maps.hold_covariates,
    }
    return tags | ({"data": "SIMULATED: no real forest"} if study.simulated else {})


def _summarise(grid: Grid, tiles: Sequence[Path], fit: Fit, study: Study) -> dict[str, Any]:
    """Every mapped cell weighs the same, also one that the boundary cuts."""
    groups = fit.design["group"].values.tolist()
    table, totals = (
        np.zeros((len(groups), fit.design.sizes["dbh_class"])),
        np.zeros((2, 1 + len(groups))),
    )
    cells, left_out, flagged, capped = 0, 0, np.zeros(2, int), 0.0
    x_sum = np.zeros(fit.design.sizes["covariate"])
    for path in tiles:
        with h5py.File(path) as tile:
            left_out += int(tile["left_out"][()])
            if tile["column"].size:
                cells += len(tile["column"])
                x_sum += tile["x_sum"][()]
                flagged += tile["flags"][()].sum(axis=1, dtype=int)
                capped += tile["capped_share"][()].sum(dtype=float)
                table += tile["trees_per_ha"][_MEAN].sum(axis=-1, dtype=float)
                totals += tile["totals"][:2, _MEAN].sum(axis=-1, dtype=float)
    if not cells:
        needed = ", ".join(fit.model.all_covariates) or "data"
        raise InputError(
            f"No cell of the mapped area has {needed}, so there is nothing to map. Check that "
            "maps.boundary, or the stands, overlap the LiDAR and the rasters."
        )
    means, mean_x = (
        dict(zip(TOTALS, totals[:, 0] / cells, strict=True)),
        x_sum / max(cells - flagged[1], 1),
    )
    warnings = [
        *map_warnings(fit.design, means, mean_x, flagged[1] / cells, study.maps.year),
        left_out
        and f"{left_out:,} cells have only some of the model's covariates, and are left as nodata.",
        capped / cells > _NOTABLY_CAPPED
        and f"{capped / cells:.1%} of the draws were capped, so the mapped means lean on the cap. "
        "Map a model with form: totals_first instead.",
        flagged[0] / cells > _NOTABLY_EXTRAPOLATED
        and f"{flagged[0] / cells:.0%} of the cells lie outside the fitted plots' range of some "
        "covariate. maps/extrapolation.tif shows where.",
        open_top_warning(fit.design),
    ]
    names = ["all", *groups]
    return _tags(fit, study) | {
        "model_settings": fit.model.model_dump(mode="json"),
        "priors": fit.priors.model_dump(mode="json"),
        "cell_m": grid.cell_m,
        "cells": int(cells),
        "area_ha": cells * grid.cell_m**2 / 1e4,
        "cells_left_out": left_out,
        "extrapolated_cells": int(flagged[0]),
        "treeless_cells": int(flagged[1]),
        "capped_share": capped / cells,
        "trees_per_ha": dict(zip(names, totals[0] / cells, strict=True)),
        "basal_area_m2_ha": dict(zip(names, totals[1] / cells, strict=True)),
        "trees_per_ha_by_class": dict(zip(groups, (table / cells).tolist(), strict=True)),
        "warnings": [warning for warning in warnings if warning],
    }
