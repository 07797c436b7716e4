"""Having PDAL find the ground among a window's points."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from standtable.covariates.lidar.pdal import run_pipeline
from standtable.covariates.lidar.point_store import GROUND, LAST, WATER
from standtable.covariates.lidar.reading import PLAIN_LAS, read_plain
from standtable.files.atomic import scratch_folder

_LEAST_SPAN_MM = 3000


def classify_ground(
    x: NDArray[np.int32],
    y: NDArray[np.int32],
    z: NDArray[np.int32],
    flags: NDArray[np.uint8],
    scratch: Path,
) -> NDArray[np.uint8]:
    """The flags, with the ground as the simple morphological filter finds it. Water stays."""
    import laspy

    flags = np.where(flags & WATER, flags, flags & ~np.uint8(GROUND))
    last = np.flatnonzero(flags & LAST)
    if not len(last) or min(np.ptp(x[last]), np.ptp(y[last])) < _LEAST_SPAN_MM:
        logging.getLogger(__name__).info("Too few last returns in a window to find the ground")
        return flags
    # In one order, whatever files they came from.
    last = last[np.lexsort((z[last], y[last], x[last]))]
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.scales, header.offsets = np.full(3, 0.001), np.zeros(3)
    cloud = laspy.LasData(header, laspy.ScaleAwarePointRecord.zeros(len(last), header=header))
    cloud.X, cloud.Y, cloud.Z = x[last], y[last], z[last]
    cloud.return_number[:] = cloud.number_of_returns[:] = 1
    cloud.gps_time = last  # It brings each point's place back.
    with scratch_folder(scratch) as folder:
        cloud.write(folder / "in.las")
        stages: list[dict[str, Any]] = [
            {"type": "readers.las", "filename": "in.las", "nosrs": True, "threads": 1},
            {"type": "filters.smrf"},
            PLAIN_LAS | {"filename": "out.las"},
        ]
        run_pipeline(stages, folder)
        for points in read_plain(folder / "out.las"):
            flags[points.time[points.classification == 2].astype(np.int64)] |= GROUND
    return flags
