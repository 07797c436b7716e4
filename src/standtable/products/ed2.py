"""The patch and cohort files from which ED2 starts, under `IED_INIT_MODE = 6`."""

from pathlib import Path

import numpy as np
import xarray as xr

from standtable.files.atomic import replacing_files
from standtable.products.cohorts import Cohorts, Exported
from standtable.study.stand_keys import Ed2

_PATCH_HEADER = "time patch trk age area water fsc stsc stsl ssc lai msn fsn"
_COHORT_HEADER = "time patch cohort dbh hite pft n bdead balive lai"


def ed2_prefix(stand: Exported, draw: int) -> str:
    """ED2 reads every file that starts with its prefix, so the dot after the number matters."""
    return f"{stand.name}/draw{draw}." if draw else f"{stand.name}/mean."


def write_ed2(
    folder: Path, data: xr.Dataset, design: xr.Dataset, stands: list[Exported], ed2: Ed2, year: int
) -> None:
    """Each stand is one patch. ED2 works out height, biomass and leaf area from the diameter."""
    cohorts = Cohorts(design, data, ed2.pfts, "exports.ed2.pfts")
    patch = [year, 1, ed2.trk, ed2.age, 1, 0, ed2.fsc, ed2.stsc, ed2.stsl, ed2.ssc, 0]
    patches = f"{_PATCH_HEADER}\n{' '.join(map(str, [*patch, ed2.msn, ed2.fsn]))}\n"
    with replacing_files(folder) as partial:
        for stand, draw, records in cohorts.of(stands):
            (partial / stand.name).mkdir(exist_ok=True)
            rows = zip(records.codes, records.trees_per_ha, records.dbh_cm, strict=True)
            lines = [
                f"{year} 1 {number} {dbh_cm:.6f} 0 {pft} {per_ha / 10_000:.8e} 0 0 0\n"
                for number, (pft, per_ha, dbh_cm) in enumerate(rows, 1)
            ]
            # ED2 takes the nearest file with the prefix, so a stand with no place may have any.
            latitude, longitude = np.nan_to_num([stand.latitude, stand.longitude])
            name = f"{ed2_prefix(stand, draw)}lat{latitude:.4f}lon{longitude:.4f}"
            (partial / f"{name}.pss").write_text(patches)
            (partial / f"{name}.css").write_text(f"{_COHORT_HEADER}\n{''.join(lines)}")
