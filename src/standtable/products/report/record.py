"""The run's record: the resolved study, the versions, and the inputs' checksums."""

import hashlib
import json
import os
import platform
from importlib.metadata import version
from pathlib import Path

import pyproj
import rasterio
import yaml

from standtable.files.fingerprint import checksum
from standtable.products.report.page_tables import Cell, Table
from standtable.products.report.results import Results

_PACKAGES = (
    "standtable", "snakemake", "numpy", "scipy", "numba", "xarray", "arviz-stats", "pandas",
    "geopandas", "shapely", "pyproj", "rasterio", "exactextract", "laspy", "matplotlib",
    "scikit-learn",
)  # fmt: skip
_WHOLE_BYTES = 2 << 30
_END_BYTES = 1 << 16


def resolved_study(results: Results) -> str:
    """With every default, and the models and ranges that the study left to be worked out."""
    study = results.study
    data = study.model_dump(mode="json")
    data["models"] = {
        name: model.model_dump(mode="json") for name, model in study.candidates.items()
    }
    data["maps"]["model"] = results.mapped
    data["priors"] = json.loads(results.design.attrs["priors"])
    mcmc = study.mcmc.for_model(study.candidates[study.mapped_model])
    data["mcmc"] |= {
        "warmup": mcmc.warmup_length,
        "draws": mcmc.lengths[0],
        "max_draws": mcmc.lengths[-1],
    }
    data["crs"] = study.crs or pyproj.CRS(results.inventory.attrs["crs"]).to_string()
    return yaml.safe_dump(
        _given(data), sort_keys=False, allow_unicode=True, default_flow_style=None
    )


def _given(data: dict) -> dict:
    return {k: _given(v) if isinstance(v, dict) else v for k, v in data.items() if v is not None}


def versions(pdal: str | None) -> str:
    found: dict[str, str | None] = {name: version(name) for name in _PACKAGES}
    found |= {"GDAL": rasterio.__gdal_version__, "PDAL": pdal, "Python": platform.python_version()}
    return ", ".join(f"{name} {number}" for name, number in found.items() if number)


def checksums(files: list[Path]) -> Table:
    """Small files first. Once 2 GB are read, the rest are known by their size and two ends."""
    sizes = {path: path.stat().st_size for path in files if path.is_file()}
    common = os.path.commonpath([path.absolute().parent for path in sizes])
    sums: dict[Path, Cell] = {}
    allowed = _WHOLE_BYTES
    for path in sorted(sizes, key=sizes.__getitem__):
        allowed -= sizes[path]
        sums[path] = checksum(path) if allowed >= 0 else (_ends(path), "first and last 64 kB only")
    rows = [
        [os.path.relpath(path, common), f"{size:,}", sums[path]] for path, size in sizes.items()
    ]
    return Table(["File", "Bytes", "SHA-256"], rows)


def _ends(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(_END_BYTES)
        file.seek(-len(start), os.SEEK_END)
        return hashlib.sha256(start + file.read()).hexdigest()
