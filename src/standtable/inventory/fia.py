"""The public tables of the US Forest Inventory and Analysis."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import pyproj

from standtable.files.crs import Floats
from standtable.files.headers import Request
from standtable.files.labels import match_labels, natural_order, shown_ids
from standtable.files.output_tables import CM_PER_INCH, M_PER_FOOT
from standtable.files.table import Table, read_table
from standtable.inventory.coordinates import project
from standtable.inventory.fia_conditions import FORESTED, SHARES, Conditions, no_shared_keys
from standtable.inventory.fia_designs import BREAKPOINT, STANDARD_DESIGNS, fia_design
from standtable.inventory.filters import apply_filter, commonest, shared_conditions
from standtable.inventory.records import PlotList, StemList
from standtable.inventory.trees import read_values
from standtable.inventory.visits import Visits
from standtable.study.errors import Findings, InputError
from standtable.study.inventory_keys import Fia
from standtable.study.schema import Study
from standtable.study.wording import counted, listed, suggestion

# FIA numbers its conifers below 300, but for these, of towns and islands (its table REF_SPECIES).
SOFTWOOD_RANGE = "1-299"
LATER_SOFTWOODS = (
    *(5420, 5421, 5423, 5443, 5444, 5800, *range(6034, 6038), *range(6154, 6159), 6212, 6331),
    *(6533, 6538, 6786, 6787, 6788, 6795, 6796, 7489, 7779, *range(8182, 8190), 8197, 8198),
    *(*range(8200, 8204), 8249, 8273, 8274, 8738, 8739),
)

_PLOT_ID = ("STATECD", "UNITCD", "COUNTYCD", "PLOT")
_LIVE = 1
# The western states visit every plot in ten years, and are sometimes late.
_LONGEST_CYCLE_YEARS = 12


def _read(
    fia: Fia, part: str, columns: Iterable[str], optional: list[str], extra: Mapping[str, str]
) -> Table:
    key = f"fia.{part}" if getattr(fia, part) else "fia.path"
    required = dict.fromkeys(columns, f"which fia.{part} needs") | dict(extra)
    request = Request("fia", required, optional, usual_part=part)
    table = read_table(fia.file(part), request, key=key)
    return table if part in table.name.lower() else replace(table, name=f"{table.name} ({part})")


def read_fia_plots(study: Study, findings: Findings, extra: dict[str, str]) -> PlotList:
    """The forested visits, or each plot's latest if it was; the area is the forested share."""
    assert study.fia
    whole, table, conditions = _kept_rows(study, study.fia, findings, extra)
    latest = _last_of_each(table, _PLOT_ID)
    used = latest
    if study.has_visits:
        used = _last_of_each(table, (*_PLOT_ID, "MEASYEAR" if "MEASYEAR" in table else "INVYR"))
    forested = used.take(used.numbers("PLOT_STATUS_CD") == FORESTED)
    shares = conditions.forested_shares(forested)
    bare = ~(shares[:, 1] > 0)
    if bare.any() and not conditions.is_filtered:
        findings.warnings.append(
            f"{forested.where(bare)}: left out {counted(bare.sum(), 'plot')} without a forested "
            f"subplot in {conditions.whole.name}."
        )
    forested, shares = forested.take(~bare), shares[~bare]
    if not len(forested):
        raise InputError(f"{table.name} has no forested plot. Check fia.keep and fia.cond.")
    visits = Visits(shown_ids(forested.keys(_PLOT_ID)), _years(forested))
    share, share_se = conditions.forest_share(latest)
    findings.facts += [
        f"{table.name}: {counted(len(table), 'visit')} to {counted(len(latest), 'plot')}. "
        f"{'Forested' if study.has_visits else 'Forested at the latest'}: {visits.describe()}.",
        f"A plot's area is its forested share, {shares[:, 1].mean():.0%} on average. Of all the "
        f"land sampled, {share:.1%} is {'such ' * conditions.is_filtered}forest (standard error "
        f"{share_se:.1%}).",
    ]
    if not study.has_visits:
        _check_age(forested, visits.moments, findings)
    findings.warnings.append(
        "FIA's public coordinates are displaced by up to 1.6 km (a mile), and some private plots "
        "are swapped. Do not match them with LiDAR or fine rasters, or map cells under 1 km."
    )
    longitude, latitude = forested.numbers("LON"), forested.numbers("LAT")
    forested.refuse(~(np.abs(longitude) <= 360), "LON", "which is no longitude. Correct it.")
    forested.refuse(~(np.abs(latitude) <= 90), "LAT", "which is no latitude. Correct it.")
    keys = list(forested.labels("CN"))
    return PlotList(
        table=forested,
        ids=visits.labels if study.has_visits else visits.plot_ids,
        keys=keys,
        dropped_keys=sorted(set(whole.labels("CN")) - set(keys)),
        revisited=False,
        positions=project(longitude, latitude, pyproj.CRS("EPSG:4269"), study.crs),
        design=fia_design(forested, shares),
        visits=visits if study.has_visits else None,
        conditions=conditions,
        attributes={"forest_share": share, "forest_share_se": share_se},
    )


def _kept_rows(
    study: Study, fia: Fia, findings: Findings, extra: dict[str, str]
) -> tuple[Table, Table, Conditions]:
    """All of PLOT, its rows that pass the filters, and COND."""
    columns = ["CN", "INVYR", *_PLOT_ID, "PLOT_STATUS_CD", "LAT", "LON"]
    optional = ["MEASYEAR", "DESIGNCD", BREAKPOINT, *study.keep, *fia.keep]
    whole = _read(fia, "plot", columns, optional, extra)
    repeated = pd.Series(whole.labels("CN")).duplicated(keep=False).to_numpy()
    whole.refuse(repeated, "CN", "which is repeated. Has a spreadsheet rounded these long keys?")
    of_conditions = {column: kept for column, kept in fia.keep.items() if column not in whole}
    columns = ["PLT_CN", "COND_STATUS_CD", "CONDPROP_UNADJ"]
    cond = _read(fia, "cond", columns, ["CONDID", *SHARES, *of_conditions], {})
    for column in of_conditions:
        if column not in cond:
            raise InputError(
                f"fia.keep.{column}: neither {whole.name} nor {cond.name} has such a column. "
                + suggestion(column, whole.header + cond.header)
            )
    table = apply_filter(whole, shared_conditions(whole, fia.keep), "fia.keep", findings)
    table = apply_filter(table, shared_conditions(table, study.keep), "keep", findings)
    if "DESIGNCD" in table and "DESIGNCD" not in map(str.upper, fia.keep):
        code = table.numbers("DESIGNCD")
        if (other := ~np.isin(code, STANDARD_DESIGNS) & ~np.isnan(code)).any():
            findings.warnings.append(
                f"{table.name}: left out {counted(other.sum(), 'visit')} on other designs than the "
                f"four subplots, with DESIGNCD {commonest(table.labels('DESIGNCD')[other])}."
            )
        table = table.take(~other)
    forest = cond.take(cond.numbers("COND_STATUS_CD") == FORESTED)
    forest = apply_filter(forest, of_conditions, "fia.keep", findings)
    return whole, table, Conditions(cond, forest, bool(of_conditions))


def _years(visits: Table) -> Floats:
    """When each was measured, or else when it was due."""
    due = visits.numbers("INVYR")
    measured = visits.numbers("MEASYEAR") if "MEASYEAR" in visits else due
    return np.where(np.isnan(measured), due, measured)


def _last_of_each(table: Table, columns: tuple[str, ...]) -> Table:
    year = table.numbers("INVYR")
    table.refuse(np.isnan(year), "INVYR", "so the latest visit is unknown. Fill it in.")
    measured = np.nan_to_num(table.numbers("MEASYEAR")) if "MEASYEAR" in table else year
    # 9999 marks a visit outside the annual schedule.
    year = np.where(year == 9999, measured, year)
    keys, visits = table.keys(columns), table.labels("CN")
    order = sorted(
        range(len(table)), key=lambda i: (year[i], measured[i], natural_order(visits[i]))
    )
    last = {keys[index]: index for index in order}
    return table.take(np.array([last[key] for key in sorted(last, key=natural_order)], int))


def _check_age(visits: Table, years: Floats, findings: Findings) -> None:
    """A plot that FIA has given up keeps its last visit for ever."""
    lower, upper, newest = np.quantile(years, [0.25, 0.75, 1])
    since = np.ceil(max(lower - max(1.5 * (upper - lower), 5), newest - _LONGEST_CYCLE_YEARS))
    if (old := years < since).any():
        findings.warnings.append(
            f"{visits.where(old)}: the latest visit to {counted(old.sum(), 'plot')} is far older "
            f"than the rest, from {listed(np.unique(years[old]).astype(int))}. To leave them out, "
            f"set fia.keep: {{{'MEASYEAR' if 'MEASYEAR' in visits else 'INVYR'}: "
            f"{{min: {since:.0f}}}}}."
        )


def read_fia_table(study: Study) -> Table:
    assert study.fia
    columns = ["PLT_CN", "STATUSCD", "SPCD", "DIA", "TPA_UNADJ"]
    values = dict.fromkeys(study.fia.values, "fia.values")
    return _read(study.fia, "tree", columns, ["CONDID", "HT", *study.keep], values)


def read_fia_stems(
    study: Study, table: Table, plots: PlotList, findings: Findings
) -> tuple[PlotList, StemList]:
    """The live stems on the forest of the visits in use; and the plots with their full design."""
    assert study.fia and plots.conditions
    place = match_labels(table.labels("PLT_CN"), plots.keys + plots.dropped_keys)
    if (unknown := place < 0).all():
        raise no_shared_keys(table, plots.table)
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
    live = _on_forest(live, plots.conditions, findings)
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
    shares = plots.conditions.forested_shares(plots.table)
    return replace(plots, design=fia_design(plots.table, shares, stems)), stems


def _on_forest(stems: Table, conditions: Conditions, findings: Findings) -> Table:
    """Some regions also tally the trees of pastures and yards, which are no part of the area."""
    if lacking := [table for table in (stems, conditions.whole) if "CONDID" not in table]:
        complaint = f"{lacking[0].name} has no column CONDID, which says where a stem stands"
        if conditions.is_filtered:
            raise InputError(f"{complaint}. fia.keep needs it to choose among the conditions.")
        if len(conditions.forest) < len(conditions.whole):
            findings.warnings.append(f"{complaint}, so every stem is taken to be in the forest.")
        return stems
    columns = "PLT_CN", "CONDID"
    keys = stems.keys(columns)
    if (unknown := match_labels(keys, list(conditions.whole.keys(columns))) < 0).any():
        findings.warnings.append(
            f"{stems.where(unknown)}: left out {counted(unknown.sum(), 'live stem')} whose CONDID "
            f"is not in {conditions.whole.name}."
        )
    inside = match_labels(keys, list(conditions.forest.keys(columns))) >= 0
    if outside := int((~inside & ~unknown).sum()):
        findings.facts.append(
            f"{stems.name}: left out {counted(outside, 'live stem')} on land that is not forest"
            + ", or that fia.keep leaves out" * conditions.is_filtered
            + "."
        )
    return stems.take(inside)
