"""`standtable init`: a commented study file, filled in from what the folder holds."""

import glob
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from standtable.commands.init_survey import CLOUD_SUFFIXES, Contents, survey_folder
from standtable.covariates.rasters.kinds import Kind, is_named_as_mask, raster_kind
from standtable.files.crs import describe_crs, measures_ground, stated_crs
from standtable.inventory.diameters import unit_in_name
from standtable.inventory.filters import commonest
from standtable.inventory.recognition import FoundTable
from standtable.inventory.roles import LIVE_WORDS
from standtable.study.consistency import inconsistencies
from standtable.study.errors import InputError
from standtable.study.inventory_keys import SIZE_KEYS
from standtable.study.schema import Study
from standtable.study.wording import shortened

STUDY_FILE = "config.yaml"
_MOST_RASTERS = 6
_RASTER_KEYS: dict[Kind, dict[str, Any]] = {
    "canopy": {"canopy_height": True},
    "stack": {"bands": "all"},
    "categories": {"categorical": True},
}
_RASTER_DOUBTS = {
    "canopy": " # TODO: are these heights above the ground?",
    "categories": " # TODO: are these codes?",
}


def init_study(folder: str | Path) -> Path:
    """Write a study file into `folder`, which is made if need be. None is ever overwritten."""
    path = Path(folder) / STUDY_FILE
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if os.path.lexists(path):
            raise InputError(f"{path} is already there. Edit it, or move it away to start afresh.")
        text = "\n".join(_lines(survey_folder(path.parent.absolute()))) + "\n"
        with path.open("x", encoding="utf-8", errors="replace") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"Cannot write {path} ({error.strerror}). Give another folder.") from None
    return path


def _yaml(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_yaml, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{key}: {_yaml(inner)}' for key, inner in value.items())}}}"
    if isinstance(value, str) and re.fullmatch(r"(?!(?i:null)$)\w[\w./*-]*", value):
        return value
    return json.dumps(value, ensure_ascii=isinstance(value, str) and not value.isprintable())


def _off(lines: list[str]) -> list[str]:
    return [f"# {line}" for line in lines]


def _path(contents: Contents, file: Path) -> str:
    return file.relative_to(contents.folder).as_posix()


def _lines(contents: Contents) -> Iterator[str]:
    plots, trees, is_fia = contents.plots, contents.trees, bool(contents.fia)
    rasters = {path: found for path in contents.rasters[:20] if (found := raster_kind(path))}
    yield "# A standtable study. Paths start from this file. Settle each line marked TODO, and then"
    yield f"#   standtable check {STUDY_FILE}"
    yield f"#   standtable run {STUDY_FILE}"
    yield ""
    yield f"name: {_yaml(contents.folder.resolve().name or 'My forest')}"
    yield _crs_line(contents, plots, is_fia)
    yield "units: us" if is_fia else "units: metric # us adds inches and acres"
    yield ""
    if is_fia:
        yield "fia: # Each plot's latest visit, if it was forested; live stems"
        yield from (f"  {key}: {_yaml(_path(contents, p))}" for key, p in contents.fia.items())
        yield from ["  # visits: all", "  # values: [VOLCFNET, DRYBIO_AG] # To sum over the stands"]
    elif plots or trees or not contents.clouds:
        yield from [*_plot_lines(contents, plots), "", *_tree_lines(contents, trees, plots)]
    else:
        yield "# No tables were found. Without them, only the target `covariates` can be made."
        yield from _off([*_plot_lines(contents, None), *_tree_lines(contents, None, None)])
    yield from ["", *_group_lines(trees, is_fia), ""]
    yield "classes: # min_in and width_in take inches; bounds_cm: [10, 20, 35] gives unequal ones"
    yield from ["  min_cm: 12.7", "  width_cm: 2.54", "  count: 18"]
    yield from ["  open_top: true # The last class takes all larger stems", ""]
    yield from [*_lidar_lines(contents), "", *_raster_lines(contents, rasters), ""]
    yield from [*_holdout_lines(plots), "", *_model_lines(contents), ""]
    yield "maps:"
    yield "  refit: true # After the scoring, fit the mapped model again on every plot"
    yield "  cell_m: 1000 # FIA's public coordinates are displaced" if is_fia else "  cell_m: 25"
    masks = [path for path, kind in rasters.items() if kind == "mask"]
    masks += [
        t.path for t in contents.tables if t.geometry == "Polygon" and is_named_as_mask(t.path)
    ]
    for mask in masks:
        yield f"  # mask: {_yaml(_path(contents, mask))} # TODO: is this the forest land?"
    yield from [] if masks else ["  # mask: forest.gpkg # A raster or polygons of the forest land"]
    yield from ["  # boundary: boundary.gpkg", "", *_stand_lines(contents)]


def _crs_line(contents: Contents, plots: FoundTable | None, is_fia: bool) -> str:
    if is_fia or (plots and (plots.table.crs or plots.in_degrees)):
        return "# crs: EPSG:26919 # Of the outputs. By default the plots' own, or their UTM zone"
    if contents.clouds and (crs := _cloud_crs(contents.clouds[0])):
        return crs
    return "crs: # TODO: the projected CRS of the coordinates and the outputs, such as EPSG:26919"


def _cloud_crs(path: Path) -> str | None:
    import laspy

    try:
        with laspy.open(path) as cloud:
            found = cloud.header.parse_crs()
    except Exception:  # Only a hint is lost: `check` names a damaged file.
        return None
    crs = stated_crs(found.to_wkt() if found else None)
    if crs and measures_ground(crs) and (code := crs.to_epsg()):
        return f"crs: EPSG:{code} # TODO: are the plots in the clouds' {describe_crs(crs)}?"
    return None


def _column(key: str, found: str | None, example: str) -> str:
    return f"  {key}: {_yaml(found)}" if found else f"  {key}: {example} # TODO: name the column"


def _path_lines(contents: Contents, table: FoundTable | None, example: str) -> list[str]:
    if not table:
        return [f"  path: {example} # TODO: CSV, Excel, Parquet or a GIS file"]
    part = "sheet" if table.path.suffix.lower() == ".xlsx" else "layer"
    return [f"  path: {_yaml(_path(contents, table.path))}"] + (
        [f"  {part}: {_yaml(table.part)}"] if table.part else []
    )


def _plot_lines(contents: Contents, plots: FoundTable | None) -> Iterator[str]:
    roles = plots.roles if plots else {}
    yield "plots: # One row a plot, also for plots without trees"
    yield from _path_lines(contents, plots, "plots.csv")
    yield _column("id", roles.get("id") or roles.get("own_id"), "plot_id")
    if not (plots and plots.geometry):
        yield from (_column(axis, roles.get(axis), axis) for axis in "xy")
    if plots and plots.in_degrees:
        yield "  crs: EPSG:4326 # The coordinates look like longitude and latitude"
    if size := next((key for key in SIZE_KEYS if key in roles), None):
        yield f"  {size}: {_yaml(roles[size])}"
    else:
        yield "  radius_m: # TODO: a number or a column; or area_ha, area_acre, baf_m2_ha,"
        yield "  # baf_ft2_acre, or nested: [{min_cm: 7, radius_m: 6}, {min_cm: 30, radius_m: 15}]"
    if plots and len(plots.years) > 1:
        yield f"  year: {_yaml(roles['year'])} # Visits from {plots.years[0]} to {plots.years[-1]}"
    yield "  # keep: {year: {min: 2006}}"
    yield "  # covariates: [elevation] # Columns that predict the trees"


def _tallied(found: FoundTable, role: str) -> str:
    sampled = f", in the first {len(found.table):,} rows" if found.is_sample else ""
    return commonest(found.table.labels(found.roles[role]), 15) + sampled


def _tree_lines(
    contents: Contents, trees: FoundTable | None, plots: FoundTable | None
) -> Iterator[str]:
    roles = trees.roles if trees else {}
    plot_id = plots.roles.get("own_id") if plots and "own_id" in roles else None
    yield "trees: # One row a stem"
    yield from _path_lines(contents, trees, "trees.csv")
    yield _column("plot_id", roles.get("id") or plot_id, "plot_id")
    yield from (_column(role, roles.get(role), role) for role in ("species", "dbh"))
    unit = unit_in_name(roles.get("dbh", ""))
    if "girth" in roles and roles["girth"] == roles["dbh"]:
        yield f"  dbh_unit: girth_{unit or 'cm'} # TODO: does the column hold girths, in this unit?"
    else:
        yield f"  dbh_unit: {unit}" if unit else "  dbh_unit: cm # TODO: cm, mm or in"
    if (
        trees
        and "height" in roles
        and (trees.table.numbers(roles["height"], lenient=True) > 0).any()
    ):
        yield f"  height: {_yaml(roles['height'])} # Blank where it was not measured"
    if trees and len(trees.years) > 1:
        column, last = _yaml(roles["year"]), trees.years[-1]
        if plots and len(plots.years) > 1:
            yield f"  year: {column}"
        else:
            yield f"  # TODO: {column} runs from {trees.years[0]} to {last}. For plots measured"
            yield f"  # twice, keep: {{{column}: {last}}} chooses a visit, and plots.year uses all."
    if "count" in roles:
        yield f"  count: {_yaml(roles['count'])} # TODO: is this how many stems a row stands for?"
    if trees and "status" in roles:
        labels = trees.table.labels(roles["status"])
        live = sorted({label for label in labels if label.casefold() in LIVE_WORDS})
        keep = f"keep: {{{_yaml(roles['status'])}: {_yaml(live or ['live'])}}}"
        yield f"  {keep if live else '# ' + keep} # TODO: choose from {_tallied(trees, 'status')}"
    else:
        yield "  # keep: {status: [live]}"
    yield "  # values: [volume_m3] # Amounts for one stem, to sum over the stands"


def _group_lines(trees: FoundTable | None, is_fia: bool) -> Iterator[str]:
    yield "groups: # Name to species codes; one group may be `rest`"
    if is_fia:
        yield from ["  softwood: [1-299]", "  hardwood: rest"]
        return
    if trees:
        yield f"  # The commonest codes: {_tallied(trees, 'species')}"
    yield from ["  # conifer: [ABAL, PIAB]", "  trees: rest"]


def _lidar_lines(contents: Contents) -> list[str]:
    patterns = [
        (
            Path(glob.escape(str(path.parent.relative_to(contents.folder))))
            / f"*{path.name[-len(s) :]}"
        ).as_posix()
        for path in contents.clouds
        for s in CLOUD_SUFFIXES
        if path.name.casefold().endswith(s)
    ]
    patterns = list(dict.fromkeys(patterns))
    lidar = [
        "lidar:",
        f"  paths: {_yaml(patterns or ['lidar/*.laz'])}"
        + " # TODO: keep one copy of each area" * (len(patterns) > 1),
        "  z: elevation # TODO: `height` if z is already the height above the ground",
        "  # crs: EPSG:26919 # Where the headers name none",
    ]
    return lidar if patterns else _off(lidar)


def _is_reserved(name: str) -> bool:
    return bool(inconsistencies(Study.model_validate({"rasters": {name: {"path": name}}})))


def _raster_lines(contents: Contents, rasters: dict[Path, Kind]) -> list[str]:
    rasters = {path: kind for path, kind in rasters.items() if kind != "mask"}
    kinds = list(rasters.values())
    lines, taken = [], set[str]()
    for path, kind in rasters.items():
        name = re.sub(r"\W+", "_", path.stem)
        name = name[:20] if len(name.encode()) > 60 else name
        name += "_raster" * _is_reserved(name)
        while name.casefold() in taken:
            name += "_2"
        taken.add(name.casefold())
        keys = {"path": _path(contents, path)} | _RASTER_KEYS.get(kind, {})
        line = f"  {name}: {_yaml(keys)}{_RASTER_DOUBTS.get(kind, '')}"
        # Beside point clouds, or in numbers, rasters are more often by-products or tiles.
        is_sole = kind in ("canopy", "stack") and kinds.count(kind) == 1
        is_used = not contents.clouds and (len(rasters) <= _MOST_RASTERS or is_sole)
        lines.append(line if is_used else f"# {line}")
    heading = "rasters: # Further covariates"
    if all(line.startswith("#") for line in lines):
        return [f"# {heading}", *(lines or ["#   canopy: {path: chm.tif, canopy_height: true}"])]
    return [heading, *lines]


def _holdout_lines(plots: FoundTable | None) -> Iterator[str]:
    roles = plots.roles if plots else {}
    yield "holdout: # Plots kept out of the fits, to score the models"
    yield f"  column: {_yaml(roles['holdout'])}" if "holdout" in roles else "  fraction: 0.5"
    yield "  # folds: 5 # Cross-validate as well"
    yield f"  # fold_column: {shortened(_yaml(roles.get('cluster', 'cluster')))} # or block_m: auto"


def _model_lines(contents: Contents) -> Iterator[str]:
    yield "models: # The last is mapped"
    covariates = ", covariates: [P5, P25, P50, P95]" if contents.clouds else ""
    yield f"  # paper: {{form: dynamic{covariates}}} # The paper's model, to compare"
    yield "  recommended: {form: totals_first} # It takes every covariate"


def _stand_lines(contents: Contents) -> list[str]:
    heading = "stands: # Polygons to summarise, in any CRS"
    if stands := contents.stands:
        return [
            heading,
            *_path_lines(contents, stands, ""),
            _column("id", stands.roles["stand"], ""),
        ]
    return _off([heading, "  path: stands.gpkg", "  id: stand"])
