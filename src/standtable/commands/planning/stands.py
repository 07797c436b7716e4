"""What the rules of the target `stands` need."""

from dataclasses import asdict, dataclass
from pathlib import Path

from standtable.commands.planning.plan import Plan
from standtable.files.grid import Grid
from standtable.files.layers import companion_files
from standtable.products.stand_paths import StandPaths
from standtable.study.errors import InputError

_KEYS = (
    "seed", "stands", "thresholds", "maps.boundary", "maps.min_canopy_m", "maps.hold_covariates",
)  # fmt: skip


@dataclass(frozen=True)
class StandPlan:
    paths: StandPaths
    job: str
    polygons: list[Path]
    files: list[Path]
    threads: int
    memory_mb: float
    minutes: float


def plan_stands(plan: Plan, fit: str, grid: Grid, tiles: list[str]) -> StandPlan:
    study, paths = plan.study, StandPaths(plan.layout)
    named = {
        "stands.path": study.stands and study.stands.path,
        "maps.boundary": study.maps.boundary,
    }
    polygons: list[Path] = []
    for key, path in named.items():
        if path and not (study.simulated or path.exists()):
            raise InputError(f"{key}: there is no file {path}. Paths start from the study file.")
        polygons += companion_files(path) if path else []
    job = plan.job(
        "stands.draw_stands",
        *_KEYS,
        checksums=[path for path in polygons if path.is_file()],
        fit=fit,
        grid=asdict(grid),
        tiles=tiles,
        draws=study.exports.draws if study.exports else 0,
    )
    names = ["tables.csv", "totals.csv", "stands.gpkg", "stands.xlsx"]
    names += ["thresholds.csv"] if study.thresholds else []
    names += ["stock_tables.csv", "stock_totals.csv"] if study.trees and study.trees.values else []
    cells = min(len(tiles) * study.maps.tile_cells**2, grid.columns * grid.rows)
    groups = max(len(study.groups), 1)
    values = cells * groups * study.classes.count * study.mcmc.prediction_draws
    threads = 4 if values > 1e10 else 2 if values > 1e8 else 1
    return StandPlan(
        paths,
        job,
        polygons,
        [paths.stands / name for name in names],
        threads,
        memory_mb=1200 + threads * 60 * (groups + 2) + cells * 2e-4,
        minutes=10 + values * 1e-9,
    )
