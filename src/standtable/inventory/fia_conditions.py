"""FIA's COND table: which parts of a plot are forest, and how much of all the land."""

from dataclasses import dataclass

import numpy as np

from standtable.files.crs import Floats
from standtable.files.labels import match_labels
from standtable.files.table import Table
from standtable.study.errors import InputError
from standtable.study.wording import listed

SHARES = ("MICRPROP_UNADJ", "SUBPPROP_UNADJ", "MACRPROP_UNADJ")
FORESTED, NOT_FORESTED = 1, 2
_NOT_SAMPLED = 5


@dataclass(frozen=True)
class Conditions:
    whole: Table
    forest: Table
    """The forested conditions that pass `fia.keep`."""
    is_filtered: bool

    def forested_shares(self, visits: Table) -> Floats:
        """(visit, part): the forested share of the microplots, subplots and macroplots."""
        known = list(visits.labels("CN"))
        if known and not (match_labels(self.whole.labels("PLT_CN"), known) >= 0).any():
            raise no_shared_keys(self.whole, visits)
        return _summed(self.forest, visits)

    def forest_share(self, visits: Table) -> tuple[float, float]:
        """The forested share of the land that was sampled, and that ratio's standard error."""
        status = visits.numbers("PLOT_STATUS_CD")
        visits = visits.take(np.isin(status, (FORESTED, NOT_FORESTED)))
        missed = self.whole.take(self.whole.numbers("COND_STATUS_CD") == _NOT_SAMPLED)
        sampled = 1 - _summed(missed, visits)[:, 1]
        forest = _summed(self.forest, visits)[:, 1] * (visits.numbers("PLOT_STATUS_CD") == FORESTED)
        share, count = forest.sum() / sampled.sum(), len(visits)
        variance = ((forest - share * sampled) ** 2).sum() * count / max(count - 1, 1)
        return float(share), float(np.sqrt(variance) / sampled.sum())


def _summed(conditions: Table, visits: Table) -> Floats:
    place = match_labels(conditions.labels("PLT_CN"), list(visits.labels("CN")))
    table, place = conditions.take(place >= 0), place[place >= 0]
    overall = table.numbers("CONDPROP_UNADJ")
    shares = []
    for column in SHARES:
        share = table.numbers(column) if column in table else overall
        share = np.where(np.isnan(share), overall, share)
        table.refuse(
            ~((share >= 0) & (share <= 1.001)),
            column if column in table else "CONDPROP_UNADJ",
            "which is not a share from 0 to 1. Correct it.",
        )
        shares.append(np.bincount(place, share, len(visits)).round(9))
    return np.column_stack(shares)


def no_shared_keys(table: Table, plots: Table) -> InputError:
    example = listed(table.labels("PLT_CN")[:1]) or "it has none"
    return InputError(
        f"{table.name}: no PLT_CN ({example}) is a CN of "
        f"{plots.name} ({plots.labels('CN')[0]}). Give one state's tables as FIA publishes them: a "
        "spreadsheet spoils these long keys."
    )
