"""The public tables of the US Forest Inventory and Analysis."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj

from standtable.files.crs import Floats
from standtable.files.headers import Request
from standtable.files.labels import match_labels, natural_order, shown_ids
from standtable.files.output_tables import CM_PER_INCH, HA_PER_ACRE, M_PER_FOOT
from standtable.files.table import Table, read_table
from standtable.inventory.coordinates import project
from standtable.inventory.filters import apply_filter, shared_conditions
from standtable.inventory.plot_designs import Design
from standtable.inventory.records import PlotList, StemList
from standtable.inventory.trees import read_values
from standtable.study.errors import Findings, InputError
from standtable.study.schema import Study
from standtable.study.wording import counted, listed

_PLOT_ID = ("STATECD", "UNITCD", "COUNTYCD", "PLOT")
_FORESTED = _LIVE = 1
_SUBPLOT_FROM_IN = 5.0
# Trees per acre for one stem on the four microplots, subplots and macroplots.
_EXPANSIONS = (74.965282, 6.018046, 0.999188)
_SHARES = ("MICRPROP_UNADJ", "SUBPPROP_UNADJ", "MACRPROP_UNADJ")
_BREAKPOINT = "MACRO_BREAKPOINT_DIA"


def _read(
    path: Path, key: str, columns: Iterable[str], optional: Sequence[str], extra: dict[str, str]
) -> Table:
    request = Request("fia", dict.fromkeys(columns, f"which {key} needs") | extra, optional)
    return read_table(path, request, key=key)


def read_fia_plots(study: Study, findings: Findings, extra: dict[str, str]) -> PlotList:
    """Each plot's latest visit, if it was forested, with its forested share as its area."""
    assert study.fia
    whole = _read(
        study.fia.plot,
        "fia.plot",
        ["CN", "INVYR", *_PLOT_ID, "PLOT_STATUS_CD", "LAT", "LON"],
        ["MEASYEAR", _BREAKPOINT, *study.keep],
        extra | dict.fromkeys(study.fia.keep, "fia.keep"),
    )
    repeated = pd.Series(whole.labels("CN")).duplicated(keep=False).to_numpy()
    whole.refuse(repeated, "CN", "which is repeated. Has a spreadsheet rounded these long keys?")
    table = apply_filter(whole, study.fia.keep, "fia.keep", findings)
    table = apply_filter(table, shared_conditions(table, study.keep), "keep", findings)
    latest = _latest_visits(table)
    forested = latest.take(latest.numbers("PLOT_STATUS_CD") == _FORESTED)
    shares = _forested_shares(study.fia.cond, forested)
    if (bare := ~(shares[:, 1] > 0)).any():
        findings.warnings.append(
            f"{forested.where(bare)}: left out {counted(bare.sum(), 'plot')} without a forested "
            f"subplot in {study.fia.cond.name}."
        )
    forested, shares = forested.take(~bare), shares[~bare]
    if not len(forested):
        raise InputError(f"{table.name} has no forested plot. Check fia.keep and fia.cond.")
    findings.facts.append(
        f"{table.name}: {counted(len(table), 'visit')} to {counted(len(latest), 'plot')}, of which "
        f"{len(forested):,} were forested at the latest. A plot's area is its forested share, "
        f"{shares[:, 1].mean():.0%} on average."
    )
    findings.warnings.append(
        "FIA's public coordinates are displaced by up to 1.6 km (a mile), and some private plots "
        "are swapped. Do not match them with LiDAR or fine rasters, or map cells under 1 km."
    )
    longitude, latitude = forested.numbers("LON"), forested.numbers("LAT")
    forested.refuse(~(np.abs(longitude) <= 180), "LON", "which is no longitude. Correct it.")
    forested.refuse(~(np.abs(latitude) <= 90), "LAT", "which is no latitude. Correct it.")
    keys = list(forested.labels("CN"))
    return PlotList(
        table=forested,
        ids=shown_ids(forested.keys(_PLOT_ID)),
        keys=keys,
        dropped_keys=sorted(set(whole.labels("CN")) - set(keys)),
        revisited=False,
        positions=project(longitude, latitude, pyproj.CRS("EPSG:4269"), study.crs),
        design=_design(forested, shares),
    )


def _latest_visits(table: Table) -> Table:
    year = table.numbers("INVYR")
    table.refuse(np.isnan(year), "INVYR", "so the latest visit is unknown. Fill it in.")
    measured = np.nan_to_num(table.numbers("MEASYEAR")) if "MEASYEAR" in table else year
    # 9999 marks a visit outside the annual schedule.
    year = np.where(year == 9999, measured, year)
    plots, visits = table.keys(_PLOT_ID), table.labels("CN")
    order = sorted(
        range(len(table)), key=lambda i: (year[i], measured[i], natural_order(visits[i]))
    )
    last = {plots[index]: index for index in order}
    return table.take(np.array([last[plot] for plot in sorted(last, key=natural_order)], int))


def _forested_shares(path: Path, plots: Table) -> Floats:
    """(plot, part): the forested share of the microplots, subplots and macroplots."""
    table = _read(path, "fia.cond", ["PLT_CN", "COND_STATUS_CD", "CONDPROP_UNADJ"], _SHARES, {})
    place = match_labels(table.labels("PLT_CN"), list(plots.labels("CN")))
    if len(plots) and not (place >= 0).any():
        raise _no_shared_keys(table, plots)
    used = (place >= 0) & (table.numbers("COND_STATUS_CD") == _FORESTED)
    table, place = table.take(used), place[used]
    overall = table.numbers("CONDPROP_UNADJ")
    shares = []
    for column in _SHARES:
        share = table.numbers(column) if column in table else overall
        share = np.where(np.isnan(share), overall, share)
        wrong = ~((share >= 0) & (share <= 1.001))
        table.refuse(
            wrong,
            column if column in table else "CONDPROP_UNADJ",
            "which is not a share from 0 to 1. Correct it.",
        )
        shares.append(np.bincount(place, share, len(plots)).round(9))
    return np.column_stack(shares)


def _no_shared_keys(table: Table, plots: Table) -> InputError:
    example = listed(table.labels("PLT_CN")[:1]) or "it has none"
    return InputError(
        f"{table.name}: no PLT_CN ({example}) is a CN of "
        f"{plots.name} ({plots.labels('CN')[0]}). Give one state's tables as FIA publishes them: a "
        "spreadsheet spoils these long keys."
    )


def _design(plots: Table, shares: Floats) -> Design:
    areas = shares * HA_PER_ACRE / np.array(_EXPANSIONS)
    # Microplots with no forest have no area, and so say nothing; a class needs some exposure.
    areas = np.maximum(areas, 1e-9)
    breaks = plots.numbers(_BREAKPOINT) if _BREAKPOINT in plots else np.full(len(plots), np.nan)
    breaks = np.where(breaks > _SUBPLOT_FROM_IN, breaks, np.inf)
    macro_from = np.unique(breaks[np.isfinite(breaks)])
    large = [np.where(breaks <= start, areas[:, 2], areas[:, 1]) for start in macro_from]
    from_cm = (np.array([1, _SUBPLOT_FROM_IN, *macro_from]) * CM_PER_INCH).round(6)
    scale = np.column_stack([areas[:, 0], areas[:, 1], *large])
    return Design(from_cm, np.zeros(len(from_cm), bool), scale)


def read_fia_table(study: Study) -> Table:
    assert study.fia
    columns = ["PLT_CN", "STATUSCD", "SPCD", "DIA", "TPA_UNADJ"]
    values = dict.fromkeys(study.fia.values, "fia.values")
    return _read(study.fia.tree, "fia.tree", columns, ["HT", *study.keep], values)


def read_fia_stems(study: Study, table: Table, plots: PlotList, findings: Findings) -> StemList:
    """The live stems of the visits in use."""
    assert study.fia
    place = match_labels(table.labels("PLT_CN"), plots.keys + plots.dropped_keys)
    if (unknown := place < 0).all():
        raise _no_shared_keys(table, plots.table)
    if unknown.any():
        findings.warnings.append(
            f"{table.where(unknown)}: left out {counted(unknown.sum(), 'stem')} whose PLT_CN is "
            f"not in {plots.table.name}."
        )
    current = table.take(~unknown & (place < len(plots.keys)))
    live = current.take(current.numbers("STATUSCD") == _LIVE)
    findings.facts.append(
        f"{table.name}: {counted(len(table), 'row')}, of which {len(current):,} are from those "
        f"visits, and {len(live):,} of these are live stems."
    )
    live = apply_filter(live, shared_conditions(live, study.keep), "keep", findings)
    inches, expansion = live.numbers("DIA"), live.numbers("TPA_UNADJ")
    live.refuse((inches < 0) | (inches > 350), "DIA", "which is no diameter in inches. Correct it.")
    species = live.labels("SPCD")
    if (lacking := ~(inches > 0) | ~(expansion > 0) | (species == "")).any():
        findings.warnings.append(
            f"{live.where(lacking)}: left out {counted(lacking.sum(), 'live stem')} without DIA, "
            "SPCD or TPA_UNADJ."
        )
    feet = live.numbers("HT") if "HT" in live else np.zeros(len(live))
    stems = StemList(
        live,
        match_labels(live.labels("PLT_CN"), plots.keys),
        species,
        (inches * CM_PER_INCH).round(6),
        np.ones(len(live), np.int64),
        read_values(live, study.fia.values),
        np.where(feet > 0, feet * M_PER_FOOT, np.nan),
    ).take(~lacking)
    _check_expansions(stems, expansion[~lacking], plots)
    return stems


def _check_expansions(stems: StemList, expansion: Floats, plots: PlotList) -> None:
    """FIA's own expansion factors must be those of the design that the areas assume."""
    size = np.where(stems.dbh_cm < _SUBPLOT_FROM_IN * CM_PER_INCH - 1e-6, 0, 1)
    if _BREAKPOINT in plots.table:
        start = plots.table.numbers(_BREAKPOINT)[stems.plot]
        size[(start > _SUBPLOT_FROM_IN) & (stems.dbh_cm >= (start * CM_PER_INCH).round(6))] = 2
    if (odd := np.abs(expansion / np.array(_EXPANSIONS)[size] - 1) > 0.01).any():
        stems.table.refuse(
            odd,
            "TPA_UNADJ",
            "which does not fit FIA's national plot design. Leave older designs out with "
            f"fia.keep: {{DESIGNCD: [1]}}; for macroplots, PLOT needs its {_BREAKPOINT} column.",
        )
