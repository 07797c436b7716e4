"""What the rule of the target `exports` needs."""

from pathlib import Path

from standtable.commands.planning.plan import Plan
from standtable.products.export_codes import check_export_draws
from standtable.products.stand_paths import StandPaths


def export_files(plan: Plan) -> list[Path]:
    exports, folder = plan.study.exports, StandPaths(plan.layout).exports
    if not (exports and plan.has_fit):
        return []
    check_export_draws(plan.study)
    names = {"stands.csv": True, "README.txt": True, "FVS_Data.db": exports.fvs, "ed2": exports.ed2}
    return [folder / name for name, wanted in names.items() if wanted]
