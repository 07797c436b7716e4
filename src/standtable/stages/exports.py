"""The stands as input for the growth models FVS and ED2."""

from pathlib import Path

from standtable.files.netcdf import open_dataset
from standtable.models.fit import read_design
from standtable.products.export_codes import check_export_draws
from standtable.stages.jobs.plan import Plan
from standtable.stages.jobs.step import Input, Job, Outputs, step


def targets(plan: Plan) -> list[Path]:
    exports = plan.study.exports
    if not (exports and plan.is_mapped):
        return []
    check_export_draws(plan.study)
    names = ["stands.csv", "README.txt", *(["FVS_Data.db", "FVS_Run.key"] if exports.fvs else [])]
    return [plan.layout.exports / name for name in names]


@step("exports", "stands", "simulated", version=3)
def write_exports(
    job: Job, posterior: Input, summaries: Input, shapes: Input, files: Outputs
) -> None:
    """ED2's files, which are named after the stands, go into `ed2` beside the others."""
    import geopandas as gpd

    from standtable.products import exports

    design, polygons = read_design(posterior), gpd.read_parquet(shapes).geometry
    with open_dataset(summaries) as data:
        exports.write_exports(files[0].parent, job.study, design, data, polygons)
