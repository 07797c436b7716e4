"""A QGIS project of the maps, the stands and the plots."""

from pathlib import Path

from standtable.files.netcdf import open_dataset, read_dataset
from standtable.stages.jobs.plan import Plan
from standtable.stages.jobs.step import Input, Inputs, Job, Outputs, step


def targets(plan: Plan) -> list[Path]:
    return [plan.layout.qgis_project, plan.layout.plot_points] if plan.is_mapped else []


@step("name", "units", "simulated", "stands", "thresholds", "new_plots")
def write_project(
    job: Job, tables: Input, summaries: Input, layers: Inputs, files: Outputs
) -> None:
    from standtable.products import qgis

    with open_dataset(summaries) as stands:
        qgis.write_project(job.layout, job.study, read_dataset(tables), stands)
