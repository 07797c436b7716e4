"""Draws of what a plot would hold at each of some points."""

import numpy as np
import xarray as xr

from standtable.inventory.stem_values import mean_stem_values, value_names
from standtable.models.fit import Fit
from standtable.models.predictor import blocks_of
from standtable.prediction.operations.dates import cuts_made, dates_of
from standtable.prediction.places import lacks_canopy, plot_places
from standtable.prediction.predictor import predictor_of
from standtable.study.errors import Findings, InputError
from standtable.study.schema import Study


def point_draws(
    fit: Fit, points: xr.Dataset, covariates: xr.Dataset, study: Study, area_ha: float
) -> xr.Dataset:
    """`points` is as `locate_plots` gives it. Each is drawn on its own, and is NaN without data."""
    dates, design = dates_of(study, fit.design, follows_time=fit.form.takes_visits), fit.design
    if dates.is_grown or cuts_made(study, dates):
        raise InputError(
            "Points are neither grown nor cut. Leave out maps.year and the cuts, or give small "
            "polygons as the stands."
        )
    known, places = plot_places(fit, points, covariates, hold=study.maps.hold_covariates)
    rows = points.get_index("plot").get_indexer(known["plot"].values)
    names, samples = value_names(design), fit.draws.sizes["sample"]
    shape = points.sizes["plot"], design.sizes["group"]
    stems, basal_area = np.full((2, *shape, design.sizes["dbh_class"], samples), np.nan, np.float32)
    stock = np.full((*shape, len(names), samples), np.nan, np.float32)
    stock[rows] = 0
    per_stem = mean_stem_values(design, Findings())[..., : len(names)]
    predictor = predictor_of(fit, study.seed, study.maps.year)
    for block in blocks_of(predictor, len(rows)):
        for part in predictor.cells(places.take(block), area_ha):
            stems[rows[block], :, part.classes] = part.stems
            basal_area[rows[block], :, part.classes] = part.basal_area_m2
            if part.values is None:
                stock[rows[block]] += np.einsum(
                    "pgcs,gcv->pgvs", part.stems, per_stem[:, part.classes]
                )
            else:
                stock[rows[block]] += part.values[:, :, : len(names)]
    treeless = rows[lacks_canopy(covariates, "plot", study.maps.min_canopy_m)[rows]]
    stems[treeless] = basal_area[treeless] = stock[treeless] = 0
    by_class = "point", "group", "dbh_class", "draw"
    return xr.Dataset(
        {
            "trees_per_ha": (by_class, stems / area_ha),
            "basal_area_m2_ha": (by_class, basal_area / area_ha),
            "stock_per_ha": (("point", "group", "value", "draw"), stock / area_ha),
        },
        {name: design[name] for name in ("group", "dbh_class")} | {"value": np.array(names, str)},
        {"area_ha": area_ha},
    )
