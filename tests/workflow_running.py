"""Running the real workflow in tests, and reading what it did."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr
import yaml

ROOT = Path(__file__).parents[1]
STANDTABLE = [sys.executable, "-m", "standtable"]
SNAKEMAKE = [sys.executable, "-m", "snakemake"]


def call(*words, status=0, **options):
    """The command's whole output, in the order that a screen would show it."""
    done = subprocess.run(
        list(map(str, words)),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=900,
        **options,
    )
    assert (done.returncode == 0) == (status == 0), done.stdout
    return done.stdout


def run(study, out, *words, cores=2, **options):
    return call(*STANDTABLE, "run", study, "--out", out, "--cores", cores, *words, **options)


def edit_study(path, **sections):
    study = yaml.safe_load(path.read_text())
    for name, keys in sections.items():
        study[name] = study.get(name, {}) | keys if isinstance(keys, dict) else keys
    path.write_text(yaml.safe_dump(study, sort_keys=False))


def job_logs(out):
    """When each job last wrote its log, by names such as `chain/spatial/length100-chain1`."""
    logs = (path for path in (out / "logs").rglob("*.log") if path.name != "snakemake.log")
    return {str(p.relative_to(out / "logs").with_suffix("")): p.stat().st_mtime_ns for p in logs}


def imported(screen, out):
    """The modules that a run and its jobs loaded, under PYTHONPROFILEIMPORTTIME."""
    said = screen + (out / "logs/snakemake.log").read_text()
    return set(re.findall(r"^import time:.*\| +(\S+)$", said, re.MULTILINE))


def raster(path):
    with rasterio.open(path) as source:
        return source.read(masked=True).astype(float).filled(np.nan)


def assert_same_results(first, second, fit="spatial"):
    """The same draws, maps and tables, to the last bit."""
    draws = [
        xr.load_dataset(out / "models" / fit / "posterior.nc", group="posterior")
        for out in (first, second)
    ]
    xr.testing.assert_equal(*draws)
    maps = sorted((first / "maps").rglob("*.tif"))
    assert maps
    for path in maps:
        np.testing.assert_array_equal(raster(path), raster(second / path.relative_to(first)))
    for path in first.glob("*/*.csv"):
        assert path.read_text() == (second / path.relative_to(first)).read_text(), path.name


def environment(**changes):
    return os.environ | {name: str(value) for name, value in changes.items()}
