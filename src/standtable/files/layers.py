"""Tables with typed columns: Parquet files, and the layers of GIS files."""

import warnings
from pathlib import Path
from typing import Any

from standtable.files.headers import Cells, Request, header_score, locate_columns, too_many_rows
from standtable.files.labels import as_text
from standtable.files.workbooks import choose_part
from standtable.study.encodings import decode

LAYER_SUFFIXES = (".gpkg", ".shp", ".geojson", ".json", ".fgb", ".dbf")


def companion_files(path: Path) -> list[Path]:
    """The file, and for a shapefile the others that hold its columns and its CRS."""
    if path.suffix.lower() != ".shp":
        return [path]
    suffixes = (".dbf", ".prj", ".cpg", ".DBF", ".PRJ", ".CPG")
    return [path, *(other for s in suffixes if (other := path.with_suffix(s)).exists())]


def column_text(column: Any) -> list[str]:
    """An Arrow column as text. Integers never pass through floats, which would lose digits."""
    import pyarrow as pa

    if pa.types.is_string(column.type):
        # Old shapefiles do not say their encoding, and GDAL passes their bytes on.
        return [decode(raw or b"") for raw in column.cast(pa.binary()).to_pylist()]
    # NumPy keeps a 32-bit 15.24 from becoming 15.2399998, which is in the class below.
    values = column.to_numpy() if pa.types.is_floating(column.type) else column.to_pylist()
    known: dict[Any, str] = {}
    return [known.get(value) or known.setdefault(value, as_text(value)) for value in values]


def _cells(table: Any, header: list[str], places: dict[str, int]) -> Cells:
    columns = {column: column_text(table[header[place]]) for column, place in places.items()}
    return Cells(header, list(range(1, table.num_rows + 1)), columns)


def read_parquet(path: Path, request: Request) -> Cells:
    import pyarrow.parquet as pq

    with pq.ParquetFile(path) as file:
        if file.metadata.num_rows > request.most_rows:
            raise too_many_rows(path.name, request)
        header = file.schema_arrow.names
        places = locate_columns(path.name, header, request)
        wanted = list(dict.fromkeys(header[place] for place in places.values()))
        return _cells(file.read(columns=wanted, use_threads=False), header, places)


def read_layer(path: Path, request: Request, kind: str = "") -> tuple[Cells, Any, str | None]:
    """The wanted columns, the geometries (None if it has none) and the CRS.

    Layers of the geometry `kind`, such as "Point", are preferred.
    """
    import pyogrio
    import shapely

    # GDAL warns of harmless things, such as a ring's winding or a dropped M value.
    with warnings.catch_warnings(action="ignore"):
        kinds = dict(pyogrio.list_layers(path))
        suited = [name for name in kinds if kind and kind in (kinds[name] or "")]
        names = suited if suited and not request.part else kinds
        infos = {name: pyogrio.read_info(path, layer=name) for name in names}
        headers = {
            name: [*info["fields"], *{info["fid_column"]} - {"", *info["fields"]}]
            for name, info in infos.items()
        }
        scores = {name: header_score(header, request) for name, header in headers.items()}
        layer = choose_part(path.name, "layer", scores, request)
        if infos[layer]["features"] > request.most_rows:
            raise too_many_rows(path.name, request)
        header = headers[layer]
        places = locate_columns(path.name, header, request)
        fields = list(infos[layer]["fields"])
        wanted = [name for name in fields if header.index(name) in places.values()]
        meta, table = pyogrio.read_arrow(
            path, layer=layer, columns=wanted, return_fids=len(header) > len(fields)
        )
    shapes = None
    if kinds[layer]:
        encoded = table[meta["geometry_name"] or "wkb_geometry"].to_numpy(zero_copy_only=False)
        shapes = shapely.force_2d(shapely.from_wkb(encoded, on_invalid="fix"))
    return _cells(table, header, places), shapes, meta["crs"]


def layer_names(path: Path) -> list[str]:
    import pyogrio

    return [str(name) for name, _ in pyogrio.list_layers(path)]
