"""The study that maps a saved fit: the file's covariates and area, with the fit's own model."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from standtable.covariates.kept import with_kept_settings
from standtable.models.fit import read_design
from standtable.study.errors import InputError
from standtable.study.inventory_keys import Classes
from standtable.study.loading import load_study
from standtable.study.model_keys import Model
from standtable.study.schema import Study

_FOR_FITTING = ("trees", "fia", "keep", "groups", "classes", "holdout", "models", "equations")


def study_for_fit(fit: Path, path: Path, out: Path, overrides: Mapping[str, Any]) -> Study:
    """What the file says of tree lists and models is set aside, so those need not be at hand."""
    design = read_design(fit)
    unused = dict.fromkeys(_FOR_FITTING) | {"maps": {"model": None, "refit": None}}
    return adopt_fit(
        load_study(path, out=out, overrides=unused | dict(overrides)), design, fit.name
    )


def adopt_fit(study: Study, design: xr.Dataset, label: str) -> Study:
    model = Model.model_validate_json(design.attrs["model"])
    study = with_kept_settings(study, design.attrs["waveform"], model.all_covariates, label)
    has_area = study.lidar or study.rasters or study.stands or study.maps.boundary
    if not (has_area or study.plots or study.fia):
        raise InputError("The study names no area to map. Add maps.boundary, stands or lidar.")
    bounds = np.append(design["dbh_min_cm"], design["dbh_max_cm"][-1])
    classes = Classes(bounds_cm=bounds[bounds < np.inf].tolist(), open_top=np.inf in bounds)
    return study.model_copy(
        update={
            "crs": study.crs or design.attrs["crs"],
            "plots": None if has_area else study.plots,
            "fia": None if has_area else study.fia,
            "trees": None,
            "equations": {},
            "groups": {str(group): [str(group)] for group in design["group"].values},
            "classes": classes,
            "models": {design.attrs["name"]: model},
            "maps": study.maps.model_copy(update={"model": None, "refit": False}),
        }
    )
