"""The outlines and the figures behind the map on which a click shows a stand's table."""

from typing import Any

import matplotlib as mpl
import numpy as np
import shapely
from matplotlib.colors import to_hex

from standtable.prediction.stands.areas import STAND
from standtable.products.report.page_tables import threshold_question, total_rows
from standtable.products.report.results import Results

_SIDE = 10_000
_INTERVAL = [0, 2, 3]


def stand_map(results: Results) -> dict[str, Any]:
    """`outlines` for the SVG, the largest first so that none is hidden; `data` for its script."""
    data, units = results.stands, results.units
    stands = np.flatnonzero(data["level"].values == STAND)
    shapes, names = results.shapes.to_numpy()[stands], data["stand"].values.tolist()
    west, south, east, north = shapely.total_bounds(shapes)
    scale = _SIDE / max(east - west, north - south)
    shapes = shapely.transform(shapes, lambda points: (points - (west, north)) * (scale, -scale))
    outlines = [
        {"index": int(stands[row]), "name": names[stands[row]], "path": _path(shapes[row])}
        for row in np.argsort(-shapely.area(shapes), kind="stable")
    ]
    totals = total_rows(results)
    trees = data["trees_per_ha"].values[:, _INTERVAL] * units.trees.factor
    return {
        "outlines": outlines,
        "names": names,
        "data": {
            "names": names,
            "size": [(east - west) * scale, (north - south) * scale],
            "metres": results.inventory.attrs["metres_per_unit"] / scale,
            "us": results.study.units == "us",
            "units": {
                "area": "acres" if results.study.units == "us" else "ha",
                "dbh": units.diameter.label,
                "trees": units.trees.label,
            },
            "colours": [
                to_hex(colour) for colour in mpl.colormaps["viridis"](np.linspace(0, 1, 32))
            ],
            "groups": results.groups,
            "classes": units.class_labels(data),
            "totalNames": [name for name, _ in totals],
            "thresholds": [
                f"{name} ({threshold_question(threshold, results)})"
                for name, threshold in results.study.thresholds.items()
            ],
            "area": _rounded(data["area_ha"].values * units.area.factor),
            "covered": _rounded(data["covered_share"].values),
            # (stand, group or total, class or group, mean | lower | upper)
            "trees": _rounded(trees.transpose(0, 2, 3, 1)),
            "totals": _rounded(
                np.array([v[:, _INTERVAL] for _, v in totals]).transpose(1, 0, 3, 2)
            ),
            "chances": _rounded(data["probability"].values),
        },
    }


def _path(shape: shapely.Geometry) -> str:
    rings = shapely.get_rings(shapely.get_parts(shapely.simplify(shape, 1)))
    corners = (shapely.get_coordinates(ring)[:-1] for ring in rings)
    return "".join("M" + " ".join(f"{x:.0f},{y:.0f}" for x, y in ring) + "Z" for ring in corners)


def _rounded(values: np.ndarray) -> Any:
    """JSON has no NaN."""
    return np.where(np.isfinite(values), values.round(3), np.array(None)).tolist()
