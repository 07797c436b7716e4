"""The stands that a model takes as a term. Its chains depend only on which plots share a stand."""

from functools import cache
from pathlib import Path
from typing import Any

import xarray as xr

from standtable.files.crs import in_metres
from standtable.files.layers import companion_files
from standtable.stages.jobs.plan import Plan
from standtable.study.errors import Findings
from standtable.study.model_keys import Model
from standtable.study.schema import Study
from standtable.study.stand_keys import Stands


def stands_of(study: Study, model: Model) -> Stands | None:
    """Without the keys that only the summaries read."""
    if not (study.stands and model.has_stands):
        return None
    return study.stands.model_copy(update={"group_by": [], "jobs": None})


def stand_files(stands: Stands | None) -> list[Path]:
    return companion_files(stands.path) if stands else []


def outlines_m(stands: Stands | None, plots: xr.Dataset) -> list[Any]:
    """In the CRS of `plots`, and in metres."""
    from standtable.prediction.stands.areas import read_stands

    if not stands:
        return []
    shapes = read_stands(stands, plots.attrs["crs"], Findings()).geometry.to_numpy()
    return list(in_metres(shapes, plots.attrs["metres_per_unit"]))


@cache
def plots_by_stand(plan: Plan) -> list[int] | None:
    """Each plot's stand, and whether any lies in one. None where a rule makes the stands."""
    from standtable.inventory.plots import locate_plots
    from standtable.models.stands import StandMap, is_drawn

    stands = plan.study.stands
    if not stands or plan.inputs.made([stands.path]):
        return None
    plots = locate_plots(plan.study)
    location_m = plots[["easting_m", "northing_m"]].to_dataarray().values.T
    found = StandMap(outlines_m(stands, plots))
    return [*found.numbers(location_m).tolist(), int(is_drawn(found.keys(location_m)).any())]
