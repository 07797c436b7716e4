"""What values are taken from, and what to tell of the clouds that were read."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from standtable.covariates.lidar.cloud_file import some_of
from standtable.covariates.lidar.point_store import read_summary
from standtable.study.covariate_keys import PERCENTILES, Lidar, Raster
from standtable.study.errors import Findings
from standtable.study.wording import counted


@dataclass(frozen=True)
class Sources:
    lidar: Lidar | None
    rasters: dict[str, Raster]
    stores: list[Path]
    """The point stores of the clouds within reach."""


def by_percentile(heights: NDArray[np.float32]) -> dict[str, NDArray[Any]]:
    """P5 to P100, to the millimetre."""
    return dict(zip(PERCENTILES, heights.T.astype(float).round(3), strict=True))


def is_present(values: NDArray[Any]) -> NDArray[np.bool_]:
    return np.asarray(np.isfinite(values) if values.dtype.kind == "f" else values != "")


def note_clouds(sources: Sources, findings: Findings, where: str) -> None:
    """What was read from the files, and what was left out."""
    if not (sources.lidar and sources.stores):
        return
    files = [read_summary(store) for store in sources.stores]
    points, withheld, dropped = (
        sum(file[key] for file in files) for key in ("points", "withheld", "dropped")
    )
    classes = ", ".join(map(str, sources.lidar.drop_classes)) or "none"
    findings.facts.append(
        f"{where}, read {counted(points, 'point')} from {counted(len(files), 'file')}, and left "
        f"out {withheld:,} withheld and {dropped:,} in lidar.drop_classes ({classes})."
    )
    bare = [file["name"] for file in files if 0 < file["kept"] == file["ground"]]
    if bare:
        findings.warnings.append(f"No vegetation returns, only ground, in {some_of(bare)}.")
    groundless = [file["name"] for file in files if not file["ground"]]
    if groundless and sources.lidar.z == "elevation" and not sources.lidar.classify_ground:
        findings.warnings.append(
            f"No ground returns in {some_of(groundless)}, which gives nodata there. "
            "lidar.classify_ground: true would have PDAL find the ground."
        )
