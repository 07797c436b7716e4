"""Raw LAZ to the percentile raster, beside lidR and beside PDAL only reading.

    python -m benchmarks.lidar               # ../shared/data/bcts
    python -m benchmarks.lidar --points 50e6 # one simulated file at G-LiHT's density

Everything runs on one core, and is timed in CPU seconds, children included.
"""

import argparse
import compileall
import json
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import platformdirs

ROOT = Path(__file__).parents[1]
BCTS = ROOT.parent / "shared/data/bcts"
POINTS_PER_M2 = 12

_LIDR = """
suppressMessages(library(lidR))
set_lidr_threads(1); data.table::setDTthreads(1); options(lidR.progress = FALSE)
arguments <- commandArgs(TRUE)
seconds <- system.time({
  cloud <- readLAS(arguments[-1], select = "xyzc")
  cloud <- normalize_height(cloud, tin())
  percentiles <- pixel_metrics(cloud, ~as.list(quantile(Z, seq(0.05, 1, 0.05))), 25)
  terra::writeRaster(percentiles, arguments[1], overwrite = TRUE)
})
cat("\\n", sum(seconds[1:2]), "\\n")
"""


class Timing(NamedTuple):
    work: float | None
    """Without starting up and loading libraries, where the program can tell them apart."""
    total: float
    peak_mb: float
    """Of the largest single process."""


def timed(command: list, folder: Path, *, tells_work: bool = False, **environment: str) -> Timing:
    with tempfile.TemporaryFile("w+") as output:
        process = subprocess.Popen(
            command, cwd=folder, stdout=output, stderr=output, env=os.environ | environment
        )
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = status
        output.seek(0)
        said = output.read()
    if status:
        raise RuntimeError(f"{command[0]} failed:\n{said[-2000:]}")
    work = float(said.split()[-1]) if tells_work else None
    return Timing(work, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)


def in_one_process(study_file: str) -> None:
    """Print the CPU time of a second pass, when the libraries and kernels are loaded."""
    import numpy as np

    from standtable.covariates.in_memory import cell_covariates
    from standtable.files.rasters import write_cog
    from standtable.study.covariate_keys import PERCENTILES
    from standtable.study.loading import load_study

    def used() -> float:
        usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
        return sum(usage.ru_utime + usage.ru_stime for usage in usages)

    for study in (Path(study_file).with_name("tiny.yaml"), study_file):
        start = used()
        grid, cells = cell_covariates(load_study(study))
        values = np.stack([cells[name].values for name in PERCENTILES])
        piece = cells["column"].values, cells["row"].values, values
        write_cog(Path("ours.tif"), grid, [piece], bands=PERCENTILES, units="m")
    print(used() - start)


def write_flight(path: Path, count: int) -> None:
    """A square of rolling forest on a slope, scanned in lines, with one return in five ground."""
    import laspy
    import numpy as np
    import pyproj

    side = (count / POINTS_PER_M2) ** 0.5
    per_line, random = round(count**0.5), np.random.default_rng(1)
    header = laspy.LasHeader(version="1.2", point_format=1)
    header.offsets = np.array([530_000, 4_966_000, 0])
    header.add_crs(pyproj.CRS(26919))
    with laspy.open(path, "w", header=header) as file:
        for start in range(0, count, 1_000_000):
            index = np.arange(start, min(start + 1_000_000, count))
            x, y = (
                (part + random.random(len(index))) * side / per_line
                for part in (index % per_line, index // per_line)
            )
            ground = random.random(len(index)) < 0.2
            canopy = (20 + 8 * np.sin(x / 9) * np.cos(y / 13)) * random.beta(5, 1, len(index))
            points = laspy.ScaleAwarePointRecord.zeros(len(index), header=header)
            points.x, points.y = 530_000 + x, 4_966_000 + y
            points.z = 60 + 0.03 * x + 4 * np.sin(y / 70) + np.where(ground, 0, canopy)
            points.classification = np.where(ground, 2, 1).astype(np.uint8)
            points.return_number[:] = points.number_of_returns[:] = 1
            points.gps_time = index / 150_000
            file.write_points(points)


def find_rscript(prefix: Path) -> Path | str:
    """lidR's own environment, made on first use; or else the reason why there is none."""
    if not (prefix / "lib/R/library/lidR").exists():
        if not shutil.which("micromamba"):
            return "micromamba is not on PATH"
        command = ["micromamba", "create", "-qy", "-p", prefix, "-c", "conda-forge", "r-lidr"]
        result = subprocess.run(command, capture_output=True, text=True)
        if result.returncode:
            return f"r-lidr could not be installed: {' '.join(result.stderr.split())[-200:]}"
    return prefix / "bin/Rscript"


def contenders(
    files: list[Path], folder: Path, lidr: Path | str
) -> dict[str, Callable[[], Timing]]:
    from standtable.covariates.lidar.pdal import install_pdal

    (folder / "study.yaml").write_text(json.dumps({"lidar": {"paths": list(map(str, files))}}))
    (folder / "tiny.yaml").write_text(json.dumps({"lidar": {"paths": ["tiny.laz"]}}))
    readers = [
        {"type": "readers.las", "filename": str(file), "threads": 1, "nosrs": True}
        for file in files
    ]
    (folder / "read.json").write_text(json.dumps([*readers, {"type": "writers.null"}]))
    (folder / "lidr.R").write_text(_LIDR)
    pdal = install_pdal()

    def workflow(*words: object) -> Timing:
        shutil.rmtree(folder / "results", ignore_errors=True)
        return timed([sys.executable, "-m", *words, "study.yaml", "--cores", "1"], folder)

    runs = {
        "PDAL, only reading": lambda: timed([pdal, "pipeline", "read.json"], folder),
        "standtable, in one process": lambda: ours("study.yaml", folder),
        "standtable run": lambda: workflow("standtable", "run"),
        "standtable, as Snakemake jobs": lambda: workflow(
            "snakemake", "covariates", "-s", ROOT / "Snakefile", "--configfile"
        ),
    }
    if isinstance(lidr, Path):
        command = [lidr, "lidr.R", "lidr.tif", *files]
        proj = str(lidr.parents[1] / "share/proj")
        runs["lidR"] = lambda: timed(command, folder, tells_work=True, PROJ_DATA=proj)
    return runs


def ours(study: str, folder: Path, **environment: str) -> Timing:
    command = [sys.executable, __file__, "--one-process", study]
    return timed(command, folder, tells_work=True, **environment)


def table(results: dict[str, list[Timing]]) -> str:
    middle = {
        name: Timing(
            *(None if None in part else statistics.median(part) for part in zip(*runs, strict=True))
        )
        for name, runs in results.items()
    }
    reading, lidr = middle["PDAL, only reading"].total, middle.get("lidR")
    lines = [
        "| Program | Work (s) | With start-up (s) | Peak (MB) | Times PDAL's reading | Times as fast as lidR |",  # noqa: E501
        "|---|--:|--:|--:|--:|--:|",
    ]
    for name, (work, total, peak) in middle.items():
        # Like is set beside like: work beside work, and else whole processes.
        faster = lidr and (lidr.work / work if work else lidr.total / total)
        lines.append(
            f"| {name} | {f'{work:.1f}' if work else ''} | {total:.1f} | {peak:.0f} "
            f"| {(work or total) / reading:.1f} | {f'{faster:.1f}' if faster else ''} |"
        )
    return "\n".join(lines)


def main() -> None:
    cache = platformdirs.user_cache_path("standtable")
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--points", type=float, help="simulate one file of this many points")
    parser.add_argument("--repeats", type=int, default=3, help="the table gives the medians")
    parser.add_argument("--lidr", type=Path, default=cache / "lidr", help="lidR's environment")
    parser.add_argument("--without-lidr", action="store_true")
    parser.add_argument("--one-process", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one_process:
        return in_one_process(options.one_process)
    if not options.points and not BCTS.is_dir():
        sys.exit(f"{BCTS} is absent. Give --points to simulate a cloud.")
    lidr = "--without-lidr" if options.without_lidr else find_rscript(options.lidr.absolute())
    compileall.compile_dir(ROOT / "src", quiet=1)  # As an install does
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

    with tempfile.TemporaryDirectory(prefix="standtable-benchmark-") as name:
        folder, files = Path(name), sorted(BCTS.glob("*.laz"))
        # Apart, because a child's peak memory is never less than its parent's.
        with ProcessPoolExecutor(1) as apart:
            apart.submit(write_flight, folder / "tiny.laz", 30_000).result()
            if options.points:
                files = [folder / "flight.laz"]
                apart.submit(write_flight, files[0], int(options.points)).result()
        runs = contenders(files, folder, lidr)
        ours("tiny.yaml", folder)  # This fills the cache of kernels.
        cold = ours("tiny.yaml", folder, NUMBA_CACHE_DIR=str(folder / "kernels"))
        compiling = cold.total - ours("tiny.yaml", folder).total
        results: dict[str, list[Timing]] = {name: [] for name in runs}
        for _ in range(options.repeats):
            for name, run in runs.items():
                results[name].append(run())
    data = f"one simulated file of {options.points:,.0f} points" if options.points else "bcts"
    print(f"Raw LAZ to percentile raster on {data}: CPU seconds, median of {options.repeats}.\n")
    print(table(results))
    print(f"\nCompiling the kernels, once for each kind of processor: {compiling:.1f} s.")
    if not isinstance(lidr, Path):
        print(f"lidR was skipped: {lidr}.")


if __name__ == "__main__":
    main()
