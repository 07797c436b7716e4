"""Predicts each tile, and joins the tiles into GeoTIFFs."""

import logging

from standtable.commands.jobs.job import Job
from standtable.commands.planning.maps import tile_maps
from standtable.files.grid import Grid
from standtable.files.netcdf import read_dataset
from standtable.models.fit import load_fit
from standtable.products.mosaic import write_maps, write_tile


def map_tile(job: Job, tile: str) -> None:
    from standtable.prediction.cell_maps import predict_cells  # The mosaic need not load Numba.

    covariates = read_dataset(job.layout.tile_covariates(tile))
    fit = load_fit(job.layout.posterior(job.arguments["fit"]))
    cells = predict_cells(fit, Grid(**job.arguments["grid"]), covariates, job.study)
    left_out = covariates.sizes["cell"] - cells.sizes["cell"]
    logging.getLogger(__name__).info(
        "%d cells mapped, and %d that lack a covariate left out", cells.sizes["cell"], left_out
    )
    write_tile(tile_maps(job.layout, tile), cells, left_out)


def mosaic(job: Job) -> None:
    tiles = [tile_maps(job.layout, tile) for tile in job.arguments["tiles"]]
    fit = load_fit(job.layout.posterior(job.arguments["fit"]))
    write_maps(job.layout.root / "maps", Grid(**job.arguments["grid"]), tiles, fit, job.study)
