"""`standtable init`: a commented study file, filled in from what the folder holds."""

import glob
import json
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from standtable.files.crs import describe_crs, measures_ground, parse_crs
from standtable.inventory.diameters import unit_in_name
from standtable.inventory.filters import commonest
from standtable.inventory.recognition import FoundTable, find_tables
from standtable.study.errors import Findings, InputError
from standtable.study.inventory_keys import SIZE_KEYS
from standtable.study.schema import Study
from standtable.study.wording import shortened

STUDY_FILE = "config.yaml"
# The last model, and so the mapped one. It also gets the covariates that the study has.
RECOMMENDED_MODEL = {"spatial": True, "likelihood": "negative_binomial"}

_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".gpkg", ".shp", ".geojson")
_CLOUDS = (".las", ".laz", ".las.gz")
_LIVE = ("live", "alive", "living", "l")


@dataclass
class _Contents:
    folder: Path
    tables: list[FoundTable] = field(default_factory=list)
    clouds: list[Path] = field(default_factory=list)
    rasters: list[Path] = field(default_factory=list)

    def path(self, file: Path) -> str:
        return _yaml(file.relative_to(self.folder).as_posix())

    def best(self, found_tables: Iterator[FoundTable], word: str) -> FoundTable | None:
        """The one with `word` in its name, if there are several."""
        return min(found_tables, key=lambda s: word not in s.path.stem.casefold(), default=None)


def init_study(folder: str | Path) -> Path:
    """Write a study file into `folder`, which is made if need be. None is ever overwritten."""
    path = Path(folder) / STUDY_FILE
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if os.path.lexists(path):
            raise InputError(f"{path} is already there. Edit it, or move it away to start afresh.")
        text = "\n".join(_lines(_survey(path.parent.absolute()))) + "\n"
        with path.open("x", encoding="utf-8", errors="replace") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"Cannot write {path} ({error.strerror}). Give another folder.") from None
    return path


def _files(folder: Path) -> Iterator[Path]:
    for root, folders, names in os.walk(folder, followlinks=True):
        here = Path(root)
        is_output = here != folder and (here / "work" / "jobs").is_dir()
        descend = not is_output and len(here.relative_to(folder).parts) < 3
        folders[:] = sorted(name for name in folders if descend and not name.startswith("."))
        if not is_output:
            yield from (here / name for name in sorted(names) if not name.startswith((".", "~$")))


def _survey(folder: Path) -> _Contents:
    contents = _Contents(folder)
    for path in islice(_files(folder), 50_000):
        name = path.name.casefold()
        if name.endswith(_CLOUDS):
            contents.clouds.append(path)
        elif name.endswith((".tif", ".tiff")):
            contents.rasters.append(path)
        elif name.endswith(_TABLES) and len(contents.tables) < 100:
            contents.tables += find_tables(path)
    return contents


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


def _lines(contents: _Contents) -> Iterator[str]:
    fia = {table.fia_part: table for table in contents.tables if table.fia_part}
    plots = contents.best((table for table in contents.tables if table.is_plot_list), "plot")
    trees = contents.best((table for table in contents.tables if table.is_tree_list), "tree")
    if is_fia := len(fia) == 3:
        plots = trees = None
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
        yield from (f"  {part}: {contents.path(table.path)}" for part, table in fia.items())
    elif plots or trees or not contents.clouds:
        yield from [*_plot_lines(contents, plots), "", *_tree_lines(contents, trees, plots)]
    else:
        yield "# No tables were found. Without them, only the target `covariates` can be made."
        yield from _off([*_plot_lines(contents, None), *_tree_lines(contents, None, None)])
    yield from ["", *_group_lines(trees, is_fia), ""]
    yield "classes: # min_in and width_in take inches"
    yield from ["  min_cm: 12.7", "  width_cm: 2.54", "  count: 18"]
    yield from ["  open_top: true # The last class takes all larger stems", ""]
    covariates, lines = _covariate_lines(contents)
    yield from [*lines, "", *_holdout_lines(plots), "", *_model_lines(covariates), ""]
    yield "maps:"
    yield "  refit: true # After the scoring, fit the mapped model again on every plot"
    yield "  cell_m: 1000 # FIA's public coordinates are displaced" if is_fia else "  cell_m: 25"
    yield from ["  # boundary: boundary.gpkg", "", *_stand_lines(contents)]


def _crs_line(contents: _Contents, plots: FoundTable | None, is_fia: bool) -> str:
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
    with Findings().collecting():
        crs = parse_crs(found.to_wkt(), "crs") if found else None
        if crs and measures_ground(crs) and (code := crs.to_epsg()):
            return f"crs: EPSG:{code} # TODO: are the plots in the clouds' {describe_crs(crs)}?"
    return None


def _column(key: str, found: str | None, example: str) -> str:
    return f"  {key}: {_yaml(found)}" if found else f"  {key}: {example} # TODO: name the column"


def _path_lines(contents: _Contents, table: FoundTable | None, example: str) -> list[str]:
    if not table:
        return [f"  path: {example} # TODO: CSV, Excel, Parquet or a GIS file"]
    part = "sheet" if table.path.suffix.lower() == ".xlsx" else "layer"
    return [f"  path: {contents.path(table.path)}"] + (
        [f"  {part}: {_yaml(table.part)}"] if table.part else []
    )


def _plot_lines(contents: _Contents, plots: FoundTable | None) -> Iterator[str]:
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
    yield "  # keep: {year: {min: 2006}}"


def _tree_lines(
    contents: _Contents, trees: FoundTable | None, plots: FoundTable | None
) -> Iterator[str]:
    roles = trees.roles if trees else {}
    plot_id = plots.roles.get("own_id") if plots and "own_id" in roles else None
    yield "trees: # One row a stem"
    yield from _path_lines(contents, trees, "trees.csv")
    yield _column("plot_id", roles.get("id") or plot_id, "plot_id")
    yield from (_column(role, roles.get(role), role) for role in ("species", "dbh"))
    unit = unit_in_name(roles.get("dbh", ""))
    yield f"  dbh_unit: {unit}" if unit else "  dbh_unit: cm # TODO: cm, mm or in"
    if "count" in roles:
        yield f"  count: {_yaml(roles['count'])} # TODO: is this how many stems a row stands for?"
    if trees and "status" in roles:
        labels = trees.table.labels(roles["status"])
        live = sorted({label for label in labels if label.casefold() in _LIVE})
        keep = f"keep: {{{_yaml(roles['status'])}: {_yaml(live or ['live'])}}}"
        yield f"  {keep if live else '# ' + keep} # TODO: choose from {commonest(labels)}"
    else:
        yield "  # keep: {status: [live]}"
    yield "  # values: [volume_m3] # Amounts for one stem, to sum over the stands"


def _group_lines(trees: FoundTable | None, is_fia: bool) -> Iterator[str]:
    yield "groups: # Name to species codes; one group may be `rest`"
    if is_fia:
        yield from ["  softwood: [1-299]", "  hardwood: rest"]
        return
    if trees:
        codes = trees.table.labels(trees.roles["species"])
        yield f"  # The commonest codes: {commonest(codes, 15)}"
    yield from ["  # conifer: [ABAL, PIAB]", "  trees: rest"]


def _covariate_lines(contents: _Contents) -> tuple[dict[str, Any], list[str]]:
    """The study keys for the covariates that are in use, and the lines of both sections."""
    patterns = [
        (
            Path(glob.escape(str(path.parent.relative_to(contents.folder))))
            / f"*{path.name[-len(s) :]}"
        ).as_posix()
        for path in contents.clouds
        for s in _CLOUDS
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
    names = {re.sub(r"\W+", "_", path.stem): path for path in contents.rasters[:20]}
    rasters = ["rasters: # Further covariates, to name under models"]
    rasters += [f"  {name}: {{path: {contents.path(path)}}}" for name, path in names.items()]
    rasters += [] if names else ["  elevation: {path: elevation.tif}"]
    # Beside point clouds, or in numbers, rasters are more often by-products or tiles.
    use_rasters = 0 < len(names) <= 6 and not patterns
    keys: dict[str, Any] = {"lidar": {"paths": patterns}} if patterns else {}
    keys |= {"rasters": {name: {"path": name} for name in names}} if use_rasters else {}
    lines = [
        *(lidar if patterns else _off(lidar)),
        "",
        *(rasters if use_rasters else _off(rasters)),
    ]
    return keys, lines


def _holdout_lines(plots: FoundTable | None) -> Iterator[str]:
    roles = plots.roles if plots else {}
    yield "holdout: # Plots kept out of the fits, to score the models"
    yield f"  column: {_yaml(roles['holdout'])}" if "holdout" in roles else "  fraction: 0.5"
    yield "  # folds: 5 # Cross-validate as well"
    yield f"  # fold_column: {shortened(_yaml(roles.get('cluster', 'cluster')))} # or block_m: auto"


def _model_lines(covariate_keys: dict[str, Any]) -> Iterator[str]:
    yield "models: # The paper's, and then the recommended one. The last is mapped."
    papers = Study.model_validate(covariate_keys).candidates
    for name, model in papers.items():
        yield f"  {name}: {_yaml({'spatial': model.spatial, 'covariates': model.covariates})}"
    covariates = list(papers.values())[-1].covariates
    squared = {"squared": ["P95"]} if "P95" in covariates else {}
    recommended = {"spatial": True, "covariates": covariates} | squared | RECOMMENDED_MODEL
    yield f"  recommended: {_yaml(recommended)}"


def _stand_lines(contents: _Contents) -> list[str]:
    polygons = (t for t in contents.tables if t.geometry == "Polygon" and "stand" in t.roles)
    heading = "stands: # Polygons to summarise, in any CRS"
    if stands := contents.best(polygons, "stand"):
        return [
            heading,
            *_path_lines(contents, stands, ""),
            _column("id", stands.roles["stand"], ""),
        ]
    return _off([heading, "  path: stands.gpkg", "  id: stand"])
