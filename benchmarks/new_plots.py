"""The time and memory of choosing 50 new plots: `python -m benchmarks.new_plots [CELLS ...]`.

The forest is made up, with the example's 215 plots, cells of 25 m, and square stands of 5 ha.
"""

import argparse
import multiprocessing
import tempfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely

from benchmarks.common import print_table
from benchmarks.maps import cpu_seconds, square_grid, tiles, totals_first_fit
from standtable.evaluation.new_plots.choice import choose_plots
from standtable.models.fit import Fit
from standtable.stages.jobs.usage import peak_mb
from standtable.study.errors import Findings
from standtable.study.schema import Study

_STAND_SIDE_M = 50_000**0.5


def measure(fit: Fit, cells: int) -> tuple[str, str, float, float]:
    """The peak memory is that of the process, which must be a fresh one."""
    grid = square_grid(cells)
    steps = np.arange(0, grid.columns * grid.cell_m, _STAND_SIDE_M)
    x, y = np.reshape(np.meshgrid(steps, steps), (2, -1))
    squares = shapely.box(x, y, x + _STAND_SIDE_M, y + _STAND_SIDE_M)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "stands.gpkg"
        gpd.GeoDataFrame({"id": range(len(x))}, geometry=squares, crs=grid.crs).to_file(path)
        study = Study(stands={"path": path, "id": "id"}, new_plots={"count": 50})
        seconds = cpu_seconds(choose_plots, study, fit, grid, tiles(cells), Findings())
    return f"{cells:,}", f"{len(x):,}", seconds, peak_mb()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", type=int, nargs="*", default=[29_571, 1_000_000])
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = (
            pool.apply(measure, (totals_first_fit(cells), cells))
            for cells in parser.parse_args().cells
        )
        print_table(("Cells", "Stands", "CPU s", "Peak MB"), rows)


if __name__ == "__main__":
    main()
