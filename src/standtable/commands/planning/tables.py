"""What the rules of the target `tables` need."""

from dataclasses import dataclass
from pathlib import Path

from standtable.commands.planning.plan import Plan
from standtable.files.table import reading
from standtable.inventory.tally import TALLY_KEYS, inventory_files


@dataclass(frozen=True)
class TablePlan:
    files: list[Path]
    job: str
    memory_mb: float


def plan_tables(plan: Plan) -> TablePlan:
    files = inventory_files(plan.study)
    size = 0
    for path in [] if plan.study.simulated else files:
        with reading(path, "The tables"), path.open("rb"):
            size += path.stat().st_size
    job = plan.job("tables.tally_stems", *TALLY_KEYS, checksums=files)
    return TablePlan(files, job, memory_mb=500 + min(20 * size / 1e6, 1500))
