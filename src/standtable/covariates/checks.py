"""What can be seen of the clouds, the rasters and the grid in seconds, before any work starts."""

import math
from typing import Any

import numpy as np
import pyproj

from standtable.covariates.lidar.cloud_checks import check_clouds
from standtable.covariates.lidar.cloud_file import some_of
from standtable.covariates.map_area import map_area, read_boundary
from standtable.covariates.rasters.opening import opened, read_pixels
from standtable.covariates.survey import Survey, take_survey
from standtable.study.covariate_keys import PERCENTILES, Raster
from standtable.study.errors import Findings, InputError
from standtable.study.schema import Study
from standtable.study.wording import counted

_USUAL_NODATA = (-9999, -99999, -32768, -32767)
_MOST_CATEGORIES = 200


def check_covariates(study: Study, findings: Findings) -> None:
    """Add what is understood, doubted and wrong to `findings`. The example has nothing to check."""
    if study.simulated or not (study.lidar or study.rasters or study.plots or study.fia):
        return
    own = Findings()
    survey = _check_sources(study, own)
    if survey:
        with own.collecting():
            boundary = read_boundary(study, survey)
            if not own.problems:
                area = map_area(study, survey, boundary)
                grid = area.grid
                own.facts.append(
                    f"The map covers {area.source}: {grid.columns:,} by {grid.rows:,} cells of "
                    f"{grid.cell_m:g} m in {pyproj.CRS(grid.crs).name}, with "
                    f"{counted(len(area.tiles), 'tile')} to work on."
                )
    for kind in ("facts", "warnings", "problems"):
        told = getattr(findings, kind)
        told.extend(line for line in dict.fromkeys(getattr(own, kind)) if line not in told)


def checked_survey(study: Study) -> Survey:
    """Raises every problem of the clouds and rasters at once."""
    findings = Findings()
    survey = _check_sources(study, findings)
    findings.raise_problems()
    assert survey is not None  # It is None only after a problem.
    return survey


def _check_sources(study: Study, findings: Findings) -> Survey | None:
    survey, headers = take_survey(study, findings)
    needed = {name for model in study.candidates.values() for name in model.all_covariates}
    needed = needed if study.has_inventory else set()
    if study.lidar and headers:
        check_clouds(headers, study.lidar, survey, findings)
    if survey and survey.clouds:
        covered: Any = np.isin(np.arange(len(survey.plot_ids)), survey.plots_near_clouds(0)[0])
        bounds = np.array([cloud.bounds_m for cloud in survey.clouds])
        vital = bool(needed & set(PERCENTILES))
        _check_plots_on("The LiDAR", "lidar.crs", bounds, covered, survey, vital, findings)
    for name, bounds_m in survey.raster_bounds_m.items() if survey else ():
        assert survey is not None
        with findings.collecting():
            _check_pixels(name, study.rasters[name], findings)
        centres = survey.plot_centres_m
        covered = ((centres >= bounds_m[:2]) & (centres <= bounds_m[2:])).all(axis=1)
        what, key = f"rasters.{name}", f"the CRS of {study.rasters[name].path}"
        _check_plots_on(what, key, np.array([bounds_m]), covered, survey, name in needed, findings)
    return survey


def _check_plots_on(
    what: str, key: str, bounds: Any, covered: Any, survey: Survey, vital: bool, findings: Findings
) -> None:
    if not survey.plot_ids:
        return
    findings.facts.append(f"{what} covers {covered.sum():,} of {counted(len(covered), 'plot')}.")
    if not covered.any():
        unit = survey.frame.metres_per_unit
        middle = np.median(bounds.reshape(-1, 2), axis=0) / unit
        plots = np.median(survey.plot_centres_m, axis=0) / unit
        (findings.problems if vital else findings.warnings).append(
            f"{what} covers none of the plots: it lies about x {middle[0]:.0f}, y {middle[1]:.0f}, "
            f"and they about x {plots[0]:.0f}, y {plots[1]:.0f}. Check plots.crs and {key}."
        )
    elif not covered.all():
        outside = [survey.plot_ids[index] for index in np.flatnonzero(~covered)]
        findings.warnings.append(
            f"{what} does not reach {counted(len(outside), 'plot')}: {some_of(outside)}."
        )


def _check_pixels(name: str, raster: Raster, findings: Findings) -> None:
    """Look at a few spots, the last rows among them, where a cut file fails."""
    if raster.column:
        findings.facts.append(f"rasters.{name}: categories from the polygons' {raster.column}.")
        return
    with opened(name, raster) as image:
        side = 256
        tops = {max(0, (image.height - side) * step // 2) for step in range(3)}
        lefts = {max(0, (image.width - side) * step // 2) for step in range(3)}
        windows = [((t, t + side), (left, left + side)) for t in tops for left in lefts]
        values = np.concatenate([read_pixels(image, raster, window=w).ravel() for w in windows])
        shape = f"{image.width:,} by {image.height:,} pixels of {image.res[0]:g} units"
        whole = max(image.shape) <= 3 * side
    values = np.unique(values[np.isfinite(values)])
    where = f"rasters.{name}: {raster.path}"
    if not len(values):
        if whole:
            raise InputError(f"{where} holds only nodata. Check its band and its nodata value.")
        findings.facts.append(f"rasters.{name}: {shape}.")
        return
    kind = "categories" if raster.categorical else "values"
    findings.facts.append(
        f"rasters.{name}: {shape}; sampled {kind} run from {values[0]:g} to {values[-1]:g}."
    )
    if values[0] in _USUAL_NODATA and (len(values) == 1 or values[1] > values[0] / 2):
        raise InputError(
            f"{where} has pixels of {values[0]:g}, which it does not declare as missing. Set "
            f"rasters.{name}.nodata to {values[0]:g}."
        )
    fractions = any(value != math.floor(value) for value in values[:_MOST_CATEGORIES])
    if raster.categorical and len(values) > _MOST_CATEGORIES and fractions:
        raise InputError(
            f"{where} has {len(values):,} different values or more, with fractions, which are no "
            "categories. Leave out `categorical`."
        )
