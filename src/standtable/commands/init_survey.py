"""What a folder holds, for `standtable init`."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from standtable.files.table import TABLE_SUFFIXES
from standtable.inventory.recognition import FoundTable, find_tables, is_fia_download

CLOUD_SUFFIXES = (".las", ".laz", ".las.gz")
_RASTER_SUFFIXES = (".tif", ".tiff", ".vrt", ".img")


@dataclass
class Contents:
    folder: Path
    tables: list[FoundTable] = field(default_factory=list)
    clouds: list[Path] = field(default_factory=list)
    rasters: list[Path] = field(default_factory=list)
    fia: dict[str, Path] = field(default_factory=dict)
    """The keys of the section `fia`, if all three tables are there."""
    plots: FoundTable | None = None
    trees: FoundTable | None = None
    stands: FoundTable | None = None


def survey_folder(folder: Path) -> Contents:
    contents = Contents(folder)
    for path in islice(_files(folder), 50_000):
        name = path.name.casefold()
        if name.endswith(CLOUD_SUFFIXES):
            contents.clouds.append(path)
        elif name.endswith(_RASTER_SUFFIXES):
            contents.rasters.append(path)
        elif is_fia_download(path):
            contents.fia = contents.fia or {"path": path}
        elif name.endswith((*TABLE_SUFFIXES, ".zip", ".csv.gz")) and len(contents.tables) < 100:
            is_companion = name.endswith(".dbf") and path.with_suffix(".shp").exists()
            contents.tables += [] if is_companion else find_tables(path)
    _choose_tables(contents)
    return contents


def _files(folder: Path) -> Iterator[Path]:
    for root, folders, names in os.walk(folder, followlinks=True):
        here = Path(root)
        is_output = here != folder and (here / "work" / "jobs").is_dir()
        descend = not is_output and len(here.relative_to(folder).parts) < 3
        names += [name for name in folders if name.casefold().endswith(".gdb")]
        inner = (name for name in folders if name not in names and not name.startswith("."))
        folders[:] = sorted(inner) if descend else []
        if not is_output:
            yield from (here / name for name in sorted(names) if not name.startswith((".", "~$")))


def _best(tables: Iterable[FoundTable], word: str) -> FoundTable | None:
    """The one with `word` in its name, if there are several."""
    return min(tables, key=lambda t: word not in f"{t.path.stem} {t.part}".casefold(), default=None)


def _choose_tables(contents: Contents) -> None:
    tables = contents.tables
    fia = {table.fia_part: table.path for table in tables if table.fia_part}
    contents.fia = fia if len(fia) == 3 else contents.fia
    if not contents.fia:
        trees = _best((table for table in tables if table.is_tree_list), "tree")
        contents.trees = trees and trees.in_full()
        outlines = (
            table for table in tables if table.geometry == "Polygon" and "id" in table.roles
        )
        plots = (
            _best((table for table in tables if table.is_plot_list), "plot")
            or _best(outlines, "plot")
            or (trees if trees and trees.is_placed else None)
        )
        tables = [table for table in tables if table is not plots]
        contents.plots = contents.trees if plots and plots is trees else plots and plots.in_full()
    polygons = (table for table in tables if table.geometry == "Polygon" and "stand" in table.roles)
    contents.stands = _best(polygons, "stand")
