"""The job of the target `report`."""

import re
import subprocess
from pathlib import Path

from standtable.commands.jobs.job import Job
from standtable.covariates.lidar.clouds import cloud_paths
from standtable.covariates.lidar.pdal import find_pdal
from standtable.files.layers import companion_files
from standtable.inventory.tally import inventory_files
from standtable.products.report import page
from standtable.products.report.results import Results
from standtable.study.errors import Findings
from standtable.study.schema import Study


def write_report(job: Job) -> None:
    pdal = _pdal_version() if job.study.lidar else None
    page.write_report(Results(job.study, job.layout), _input_files(job.study), pdal)


def _input_files(study: Study) -> list[Path]:
    layers = [study.stands and study.stands.path, study.maps.boundary]
    layers += [raster.path for raster in study.rasters.values()]
    files = [file for path in layers if path for file in companion_files(path)]
    clouds = cloud_paths(study.lidar, Findings()) if study.lidar else []
    return list(dict.fromkeys([*inventory_files(study), *files, *clouds]))


def _pdal_version() -> str | None:
    if not (program := find_pdal()):
        return None
    said = subprocess.run([program, "--version"], capture_output=True, text=True, check=False)
    found = re.search(r"\d+(\.\d+)+", said.stdout)
    return found[0] if found else None
