"""What a job asks of a cluster."""

import math
from collections.abc import Callable
from typing import Any

from standtable.study.schema import Study

_LEAST_CELLS_A_JOB = 50 * 50
_MOST_TILE_JOBS = 200
_GROUP_SIZES = (4, 16, 64, 256)  # A Snakefile cannot set these, so profiles/slurm lists them.


def doubled_on_retry(amount: float | Callable[[Any], float]) -> Callable[..., int]:
    """A rule's memory or time, given as it is or from the wildcards."""

    def resource(wildcards: Any, attempt: int) -> int:
        first = amount(wildcards) if callable(amount) else amount
        return max(1, round(first * 2 ** (attempt - 1)))

    return resource


def group_tiles(name: str, tiles: int, tile_cells: int) -> str | None:
    """On a cluster, the group that submits a rule's tiles together, if they are small or many."""
    together = max(_LEAST_CELLS_A_JOB // tile_cells**2, math.ceil(tiles / _MOST_TILE_JOBS))
    if together <= 1:
        return None
    size = next((size for size in _GROUP_SIZES if size >= together), _GROUP_SIZES[-1])
    return f"{name}_by{size}"


def likely_counts(study: Study) -> float:
    """About plots × groups × classes, with the plots judged from the size of their file."""
    path = study.fia.file("plot") if study.fia else study.plots.path if study.plots else None
    plots = min(path.stat().st_size / 25, 200_000) if path and path.is_file() else 500
    return plots * max(len(study.groups), 1) * study.classes.count


def prediction_memory_mb(study: Study) -> float:
    """The draws of the fields, twice over."""
    return 800 + min(likely_counts(study) * study.mcmc.prediction_draws * 8e-6, 6000)
