"""What can be seen of the clouds, the rasters and the grid in seconds, before any work starts."""

from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import shapely

from standtable.covariates.canopy import CanopyWindow
from standtable.covariates.lidar.cloud_checks import check_clouds
from standtable.covariates.lidar.cloud_file import some_of
from standtable.covariates.map_area import MapArea, has_grid, map_area, read_boundary
from standtable.covariates.names import covariates_of, listed_columns, origins, unmapped_columns
from standtable.covariates.rasters.checks import check_raster
from standtable.covariates.rasters.forest_land import forest_share, mask_bounds
from standtable.covariates.rasters.overlay import circles
from standtable.covariates.settling import finest_surface_m
from standtable.covariates.survey import Survey, take_survey
from standtable.study.covariate_keys import TREE_TOPS, Measured
from standtable.study.errors import Findings, InputError
from standtable.study.schema import Study
from standtable.study.wording import counted, listed, quoted, suggestion

_WIDEST_CELL_WINDOWS = 1.7
_MOST_PLOTS_TO_MASK = 5000
_NO_TOPS = "The data are too coarse for tree tops, or tree_tops is false."


def check_covariates(study: Study, findings: Findings) -> None:
    """Add what is understood, doubted and wrong to `findings`. The example has nothing to check."""
    if study.simulated or not (study.lidar or study.rasters or study.plots or study.fia):
        return
    own = Findings()
    survey = _check_sources(study, own)
    if survey:
        with own.collecting():
            boundary = read_boundary(study, survey)
            if not own.problems and has_grid(study):
                area = map_area(study, survey, boundary)
                grid = area.grid
                own.facts.append(
                    f"The map covers {area.source}: {grid.columns:,} by {grid.rows:,} cells of "
                    f"{grid.cell_m:g} m in {pyproj.CRS(grid.crs).name}, with "
                    f"{counted(len(area.tiles), 'tile')} to work on."
                )
                if study.maps.mask:
                    _check_mask(study.maps.mask, survey, area, own)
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
    used: dict[str, str] = {}
    if study.lidar and headers:
        check_clouds(headers, study.lidar, survey, findings)
    if survey and not findings.problems:
        with findings.collecting():
            study = survey.settled(study)
            used = _check_names(study, findings)
            _tell_windows(study, survey, findings)
            if listed_columns(study):
                _check_column_kinds(study, findings)
    if survey and survey.clouds:
        covered: Any = np.isin(np.arange(len(survey.plot_ids)), survey.plots_near_clouds(0)[0])
        bounds = np.array([cloud.bounds_m for cloud in survey.clouds])
        vital = "lidar" in used.values()
        _check_plots_on("The LiDAR", "lidar.crs", bounds, covered, survey, vital, findings)
    for name, bounds_m in survey.raster_bounds_m.items() if survey else ():
        assert survey is not None
        with findings.collecting():
            check_raster(name, study.rasters[name], survey.frame, findings)
        centres = survey.plot_centres_m
        covered = ((centres >= bounds_m[:2]) & (centres <= bounds_m[2:])).all(axis=1)
        what, key = f"rasters.{name}", f"the CRS of {study.rasters[name].path}"
        vital = name in used.values()
        _check_plots_on(what, key, np.array([bounds_m]), covered, survey, vital, findings)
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


def _check_names(study: Study, findings: Findings) -> dict[str, str]:
    """The covariates that some model uses, and their sources. `study` is settled."""
    sources, used = origins(study), dict[str, str]()
    for name, model in study.candidates.items() if study.has_inventory else ():
        used |= {covariate: sources[covariate] for covariate in covariates_of(model, sources)}
        for covariate in model.all_covariates:
            if covariate not in (known := [*sources, *sources.values()]):
                coarse = covariate.endswith(TREE_TOPS)
                advice = _NO_TOPS if coarse else suggestion(covariate, known)
                findings.problems.append(
                    f"models.{name}.covariates: there is no covariate {quoted(covariate)}. {advice}"
                )
    if study.has_inventory and (columns := unmapped_columns(study)):
        findings.warnings.append(
            f"No raster or band is named {listed(columns)}, so the study is fitted and scored, and "
            "not mapped. To map it, add them under rasters."
        )
    return used


def _check_column_kinds(study: Study, findings: Findings) -> None:
    from standtable.inventory.plots import plot_columns

    columns = plot_columns(study)
    for name, raster in study.rasters.items():
        for column in set(raster.plot_columns or ()) & set(map(str, columns)):
            if (columns[column].dtype.kind != "f") != raster.categorical:
                findings.problems.append(
                    f"plots.covariates: one of {column} and rasters.{name}, which maps it, holds "
                    "categories and the other numbers. Make them alike, with plots.categorical or "
                    f"rasters.{name}.categorical."
                )


def _tell_windows(study: Study, survey: Survey, findings: Findings) -> None:
    canopies: dict[str, Measured] = {
        f"rasters.{name}": raster for name, raster in study.rasters.items() if raster.canopy_height
    }
    if study.lidar and study.lidar.structure:
        canopies["lidar"] = study.lidar
        if CanopyWindow.of(study.lidar).pixel_m < 0.7 * finest_surface_m(survey.clouds):
            findings.warnings.append(
                f"The LiDAR is too sparse for a canopy surface of {study.lidar.surface_m:g} m. Its "
                "structure will differ from a denser cloud's, such as one that a fit was made on."
            )
    for key, keys in canopies.items():
        window = CanopyWindow.of(keys)
        findings.facts.append(
            f"{key}: the canopy's structure is measured in circles {window.diameter_m:g} m across, "
            f"on pixels of {window.pixel_m:.3g} m, {'with' if window.tree_tops else 'without'} "
            "tree tops."
        )
        if study.maps.cell_m > _WIDEST_CELL_WINDOWS * window.diameter_m:
            findings.warnings.append(
                f"{key}: a cell of {study.maps.cell_m:g} m is judged by the circle of "
                f"{window.diameter_m:g} m at its centre. That is unbiased, but small stands will "
                "be less sure than their intervals say. Set maps.cell_m to about "
                f"{0.9 * window.diameter_m:.0f}."
            )


def _check_mask(mask: Path, survey: Survey, area: MapArea, findings: Findings) -> None:
    if not shapely.box(*np.clip(mask_bounds(mask, survey.frame), -1e9, 1e9)).intersects(
        shapely.box(*area.grid.bounds_m)
    ):
        raise InputError(f"maps.mask: {mask} does not overlap {area.source}. Check its CRS.")
    findings.facts.append(f"Only the forest land of {mask.name} is mapped.")
    if 0 < len(centres := survey.plot_centres_m) <= _MOST_PLOTS_TO_MASK:
        rings = circles(centres, np.full(len(centres), survey.plot_area_ha))
        outside = np.flatnonzero(forest_share(mask, rings, survey.frame) == 0)
        if len(outside):
            findings.warnings.append(
                f"maps.mask has no forest at {counted(len(outside), 'plot')}: "
                f"{some_of([survey.plot_ids[index] for index in outside])}. They are still fitted."
            )
