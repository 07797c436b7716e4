"""An evaluation: the visits behind FIA's own estimates for a year, with their strata."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from standtable.files.crs import Floats
from standtable.files.labels import JOINT, match_labels
from standtable.files.output_tables import HA_PER_ACRE
from standtable.files.table import Mask, Table
from standtable.inventory.fia_conditions import no_shared_keys
from standtable.inventory.fia_tables import POP_PLOTS, POP_STRATA, read_population_table
from standtable.study.errors import Findings, InputError
from standtable.study.fia_keys import Fia
from standtable.study.wording import counted, listed

_STRATUM = ("EVALID", "ESTN_UNIT", "STRATUMCD")
_ADJUSTMENTS = ("ADJ_FACTOR_MICR", "ADJ_FACTOR_SUBP", "ADJ_FACTOR_MACR")
# An EVALID is a state, a year and a type, in two digits each.
_AREA_AND_TREES = 1


class Sample(NamedTuple):
    """One visit to each plot of a probability sample of all the ground."""

    visits: Table
    weights: Floats
    """In hectares, in an evaluation."""
    strata: NDArray
    """Their names."""
    units: NDArray[np.intp]
    adjustments: Floats
    """(visit, part): what makes up for the microplots, subplots and macroplots not sampled."""
    evalids: list[int]


def read_evaluation(fia: Fia, plots: Table, at_hand: Mask, findings: Findings) -> Sample | None:
    """`fia.evalid`, or each state's latest whose visits are all `at_hand` among PLOT's rows."""
    assigned = read_population_table(fia, POP_PLOTS, ["PLT_CN", *_STRATUM])
    strata = read_population_table(fia, POP_STRATA, [*_STRATUM, "EXPNS", *_ADJUSTMENTS])
    if assigned is None or strata is None:
        lacking = [n.upper() for n, t in ((POP_STRATA, strata), (POP_PLOTS, assigned)) if t is None]
        if fia.evalid or len(lacking) == 1:
            complaint = f"there is no {' or '.join(lacking)} in or beside {plots.name}"
            if fia.evalid:
                raise InputError(f"fia.evalid: {complaint}. Add FIA's POP tables, or leave it out.")
            findings.warnings.append(f"FIA's strata are not used, since {complaint}.")
        return None
    row, evalid = match_labels(assigned.labels("PLT_CN"), list(plots.labels("CN"))), _ids(assigned)
    if not (row >= 0).any():
        raise no_shared_keys(assigned, plots)
    evaluations = pd.DataFrame(
        {"year": plots.numbers("INVYR")[row], "lacking": (row < 0) | ~at_hand[row]}, evalid
    )
    evaluations = evaluations.groupby(level=0).agg(
        year=("year", "max"), plots=("year", "size"), lacking=("lacking", "sum")
    )
    chosen = _named(fia.evalid, evaluations, assigned) if fia.evalid else _latest(evaluations)
    if not fia.evalid and set(plots.numbers("STATECD")) - {own // 10_000 for own in chosen}:
        findings.warnings.append(
            f"FIA's strata are not used, since {plots.name} and fia.keep leave no whole "
            f"evaluation of area and trees for each state, among those in {assigned.name}."
        )
        return None
    assigned, row = assigned.take(own := np.isin(evalid, chosen)), row[own]
    assigned.refuse(pd.Series(row).duplicated().to_numpy(), "PLT_CN", "which is assigned twice.")
    assigned, row = assigned.take(order := np.argsort(plots.labels("CN")[row])), row[order]
    names = assigned.keys(_STRATUM)
    stratum = match_labels(names, list(strata.keys(_STRATUM)))
    assigned.refuse(stratum < 0, "STRATUMCD", f"which is no stratum of {strata.name}. Add it.")
    used = np.isin(np.arange(len(strata)), stratum)
    acres = strata.numbers("EXPNS")
    strata.refuse(used & ~(acres > 0), "EXPNS", "which is no number of acres. Correct it.")
    factors = np.column_stack([strata.numbers(column) for column in _ADJUSTMENTS])
    findings.facts.append(
        f"FIA's evaluation {listed(chosen)}: {counted(len(row), 'plot')} in {used.sum():,} strata, "
        f"which stand for {acres[stratum].sum():,.0f} acres."
    )
    return Sample(
        plots.take(row),
        acres[stratum] * HA_PER_ACRE,
        np.char.replace(names.astype(str), JOINT, "_"),
        np.arange(len(row)),
        np.where(factors > 0, factors, 1)[stratum],
        chosen,
    )


def _ids(assigned: Table) -> NDArray[np.int64]:
    evalid = assigned.numbers("EVALID")
    assigned.refuse(np.isnan(evalid), "EVALID", "so the evaluation is unknown. Fill it in.")
    return evalid.astype(np.int64)


def _latest(evaluations: pd.DataFrame) -> list[int]:
    whole = evaluations[
        (evaluations["lacking"] == 0) & (evaluations.index % 100 == _AREA_AND_TREES)
    ]
    ranked = whole.sort_values(["year", "plots"], kind="stable").index
    return sorted({own // 10_000: own for own in ranked.tolist()}.values())


def _named(evalids: list[int], evaluations: pd.DataFrame, assigned: Table) -> list[int]:
    for evalid in evalids:
        if evalid not in evaluations.index:
            raise InputError(
                f"fia.evalid: {assigned.name} has no evaluation {evalid}. Those that end in 01 "
                f"are of area and trees. It has {listed(evaluations.index[::-1], 30)}."
            )
        if lacking := evaluations.loc[evalid, "lacking"]:
            raise InputError(
                f"fia.evalid: {evalid} needs {counted(lacking, 'visit')} that PLOT lacks or "
                "fia.keep leaves out. Give the state's whole tables, and no condition on years."
            )
    if len({evalid // 10_000 for evalid in evalids}) < len(evalids):
        raise InputError("fia.evalid: name one evaluation for each state.")
    return sorted(evalids)
