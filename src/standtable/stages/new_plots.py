"""Places for further plots, ranked by how much they cut the stands' error."""

from pathlib import Path

import numpy as np

from standtable.files.crs import is_local
from standtable.files.grid import Grid
from standtable.files.layers import companion_files
from standtable.files.netcdf import read_dataset, write_dataset
from standtable.models.fit import opened_fit
from standtable.stages import stands
from standtable.stages.covariates import coverage
from standtable.stages.jobs.plan import Plan
from standtable.stages.jobs.step import Input, Inputs, Job, OptionalInput, Output, Outputs, step
from standtable.study.errors import Findings

_MAP_KEYS = ("min_canopy_m", "hold_covariates", "year", "mask", "boundary")


def targets(plan: Plan) -> list[Path]:
    if not (plan.is_mapped and plan.study.new_plots):
        return []
    names = ["plots.csv", "plots.gpkg", "curve.csv"]
    names += [] if is_local(coverage(plan).grid.crs) else ["plots.gpx"]
    return [plan.layout.new_plots / name for name in names]


def settings(plan: Plan) -> str:
    keys = plan.study.new_plots
    limits = [path for path in (keys.within, keys.exclude) if path] if keys else []
    return plan.settings(
        choose_plots,
        reads=[*stands.polygon_files(plan), *(f for path in limits for f in companion_files(path))],
        depends_on=[plan.mapped_fit, coverage(plan).tiles],
        grid=coverage(plan).grid,
    )


def memory_mb(plan: Plan) -> float:
    return 1000 + stands.whole_memory_mb(plan)


@step("seed", "stands", "precision", "new_plots", *(f"maps.{key}" for key in _MAP_KEYS), version=2)
def choose_plots(
    job: Job,
    posterior: Input,
    inventory: OptionalInput,
    covariates: Inputs,
    polygons: Inputs,
    choice: Output,
    files: Outputs,
    *,
    grid: Grid,
) -> None:
    from standtable.evaluation.new_plots.choice import choose_plots
    from standtable.prediction.places import in_crs_of
    from standtable.products.new_plot_files import write_new_plots

    findings, tiles, plots_m = Findings(), (read_dataset(path) for path in covariates), None
    with opened_fit(posterior) as fit:
        if inventory:
            plots = read_dataset(inventory)
            plots_m = np.column_stack([plots["easting_m"], plots["northing_m"]])
            plots_m = in_crs_of(fit, plots_m, plots.attrs["crs"], plots.attrs["metres_per_unit"])
        chosen = choose_plots(job.study, fit, grid, tiles, findings, plots_m)
    job.warn(*findings.warnings)
    write_new_plots(job.layout.new_plots, chosen)
    write_dataset(choice, chosen.assign_attrs(warnings="\n".join(findings.warnings)))
