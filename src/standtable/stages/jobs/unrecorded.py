"""Results without a record: those of the first release, or those whose `work` was deleted."""

from collections.abc import Iterable
from pathlib import Path

from standtable.stages.jobs.record import Record

# The results that the first release named after a model, by the log of the rule that made them.
_OF_MODELS = {
    "posterior.nc": ("gate", "adopt_fit"),
    "diagnostics.csv": ("gate",),
    **dict.fromkeys(("holdout.csv", "fitted.csv", "cross_validation.csv"), ("score_model",)),
}
# Its other results, but for rasters and figures, which say what made them.
_OF_FIRST_RELEASE = (
    "example/plots.csv", "example/trees.csv", "example/units.gpkg", "example/README.txt",
    "example/lidar/simulated_*.laz", "tables/observed.csv", "covariates/plots.csv",
    "covariates/findings.json", "scores/dic.csv", "scores/holdout.csv",
    "scores/holdout_overall.csv", "scores/holdout_differences.csv", "scores/suspect_plots.csv",
    "scores/cross_validation.csv", "scores/cross_validation_by_class.csv",
    "scores/cross_validation_differences.csv", "scores/summary.json", "maps/summary.json",
    "stands/tables.csv", "stands/totals.csv", "stands/thresholds.csv", "stands/stock_tables.csv",
    "stands/stock_totals.csv", "stands/stands.gpkg", "stands/stands.xlsx", "exports/stands.csv",
    "exports/README.txt", "exports/FVS_Data.db", "exports/ed2/*/*lat*lon*.[pc]ss", "report.html",
)  # fmt: skip
# The log that shows that a folder's files were ever made. Other folders name theirs.
_LOGS = {
    "example": "simulate_example", "tables": "write_observed", "covariates": "tile_covariates",
    "models": "gate", "scores": "compare_models", "maps": "mosaic", "stands": "write_stands",
    "exports": "write_exports", "report.html": "write_report",
}  # fmt: skip


def recognise_results(record: Record, targets: Iterable[str]) -> None:
    """Record the files that have a result's name, where a job's log shows that it was made."""
    root, logs = record.layout.root, record.layout.root / "logs"
    if record.folder.exists() or not logs.is_dir():
        return
    is_first_release = (record.layout.work / "last_run.json").exists()
    named = [] if is_first_release else [root / name for name in targets]
    named += [path for pattern in _OF_FIRST_RELEASE for path in root.glob(pattern)]
    ran = {path.name.removesuffix(".log") for path in logs.iterdir()}
    ran |= {"tile_covariates"} if "plot_covariates" in ran else set()
    folders = {path: path.relative_to(root).parts[0] for path in named}
    found = [
        path
        for path, folder in folders.items()
        if any(_LOGS.get(folder, folder) in rule for rule in ran)
    ]
    found += [
        path
        for name, rules in _OF_MODELS.items()
        for path in root.glob(f"models/**/{name}")
        for rule in rules
        if _has_log(logs / rule / path.parent.relative_to(root / "models"))
    ]
    found = [path for path in found if path.suffix != ".tif" or _is_our_raster(path)]
    found += filter(_is_our_raster, [*root.glob("maps/**/*.tif"), record.layout.percentiles])
    found += filter(_is_our_figure, root.glob("figures/*.png"))
    for path in dict.fromkeys(found):
        if path.is_file():
            record.add(record.layout.relative(path))


def _has_log(stem: Path) -> bool:
    return stem.is_dir() or Path(f"{stem}.log").exists()


def _is_our_raster(path: Path) -> bool:
    if not path.is_file():
        return False
    import rasterio

    try:
        with rasterio.open(path) as raster:
            return "standtable_version" in raster.tags()
    except rasterio.RasterioIOError:
        return False


def _is_our_figure(path: Path) -> bool:
    return path.is_file() and b"Software\0standtable" in path.read_bytes()
