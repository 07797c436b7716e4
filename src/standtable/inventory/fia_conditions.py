"""FIA's COND table: which parts of a plot are forest, and how much of all the land."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from standtable.files.crs import Floats
from standtable.files.labels import match_labels
from standtable.files.table import Table
from standtable.study.errors import InputError
from standtable.study.wording import listed

SHARES = ("MICRPROP_UNADJ", "SUBPPROP_UNADJ", "MACRPROP_UNADJ")
FORESTED, NOT_FORESTED = 1, 2
_WATER, _NOT_SAMPLED = 4, 5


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

    def ground_shares(self, visits: Table) -> tuple[Floats, Floats, Floats]:
        """(visit): the shares that are forest, that are census water, and that were sampled."""
        status, kind = visits.numbers("PLOT_STATUS_CD"), self.whole.numbers("COND_STATUS_CD")
        forest, water, missed = (
            _summed(own, visits, ["CONDPROP_UNADJ"])[:, 0]
            for own in (self.forest, *(self.whole.take(kind == k) for k in (_WATER, _NOT_SAMPLED)))
        )
        sampled = (1 - missed).clip(0) * np.isin(status, (FORESTED, NOT_FORESTED))
        return forest * (status == FORESTED), np.minimum(water, sampled), sampled

    def of_largest(self, visits: Table, column: str) -> NDArray:
        """(visit): a column's label on the largest condition that has one, or else blank."""
        labels = np.full(len(visits), "", object)
        if column in self.whole:
            rows = self.whole.take(np.argsort(self.whole.numbers("CONDPROP_UNADJ"), kind="stable"))
            place = match_labels(rows.labels("PLT_CN"), list(visits.labels("CN")))
            given = (place >= 0) & (rows.labels(column) != "")
            labels[place[given]] = rows.labels(column)[given]
        return labels


def _summed(conditions: Table, visits: Table, columns: Sequence[str] = SHARES) -> Floats:
    place = match_labels(conditions.labels("PLT_CN"), list(visits.labels("CN")))
    table, place = conditions.take(place >= 0), place[place >= 0]
    overall = table.numbers("CONDPROP_UNADJ")
    shares = []
    for column in columns:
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
    keys = table.labels("PLT_CN"), plots.labels("CN")
    example, theirs = (listed(own[:1]) or "it has none" for own in keys)
    return InputError(
        f"{table.name}: no PLT_CN ({example}) is a CN of "
        f"{plots.name} ({theirs}). Give one state's tables as FIA publishes them: a "
        "spreadsheet spoils these long keys."
    )
