"""Columns that the study does not name, and that would change what its rows mean."""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from standtable.files.dates import read_moments
from standtable.files.headers import places_of
from standtable.files.labels import each_distinct
from standtable.files.numbers import is_blank
from standtable.files.table import Table
from standtable.inventory.filters import commonest
from standtable.inventory.records import PlotList, StemList
from standtable.inventory.roles import LIVE_WORDS, YES_WORDS, has_role
from standtable.study.errors import Findings
from standtable.study.inventory_keys import Plots
from standtable.study.schema import Study
from standtable.study.wording import counted, listed

_STEM_IDS = ("tree_id", "stem_id", "subplot")
_FEWEST_DOUBLED_STEMS = 6
_MOST_FORKS = 0.1


def is_telling(column: str) -> bool:
    """Whether to read this column too, although the study does not name it."""
    return has_role(column, "year", "status", "count", "zone", *_STEM_IDS)


def _unused(table: Table, role: str, used: Collection[str | None]) -> Iterator[str]:
    names = [name for name in used if name]
    for column in table.header:
        if column in table and has_role(column, role) and not places_of(column, names):
            yield column


def _years(table: Table, column: str) -> str:
    moments = read_moments(table, column, lenient=True)[0]
    return commonest(f"{year:.0f}" for year in np.floor(moments[np.isfinite(moments)]))


def doubt_plots(study: Study, keys: Plots, table: Table, findings: Findings) -> None:
    used = [*keys.keep, *study.keep, *keys.exclude, *keys.covariates, *keys.id]
    for column in () if keys.year else _unused(table, "year", used):
        moments = pd.Series(read_moments(table, column, lenient=True)[0])
        if moments.max() - moments.min() >= 2:
            findings.warnings.append(
                f"{table.name}: the study does not use the column {column}, so plots of "
                f"{_years(table, column)} count as measured at one time. Name it in plots.year."
            )
    for column in () if keys.tree_column else _unused(table, "status", used):
        if len({label.casefold() for label in table.labels(column)}) > 1:
            findings.warnings.append(
                f"{table.name}: the study does not use the column {column}, so plots count alike "
                f"whether they are {commonest(table.labels(column))}. Choose with plots.keep."
            )
    for column in () if table.shapes is not None else _unused(table, "zone", ()):
        zones = {label.upper().rstrip("CDEFGHJKLMNPQRSTUVWX ") for label in table.labels(column)}
        if len(zones - {""}) > 1 and np.nanmax(table.numbers(keys.x, lenient=True)) > 360:
            findings.warnings.append(
                f"{table.name}: the column {column} puts the plots in several zones or CRSs, "
                f"{commonest(table.labels(column))}, but all are read in one. Give them in one "
                "CRS, such as longitude and latitude."
            )


def doubt_stems(study: Study, stems: StemList, plots: PlotList, findings: Findings) -> None:
    assert study.trees
    trees, table = study.trees, stems.table
    used = [*trees.keep, *study.keep, *trees.values, trees.count]
    for column in () if plots.visits else _unused(table, "year", ()):
        moments = pd.Series(read_moments(table, column, lenient=True)[0]).groupby(stems.plot)
        if mixed := int((moments.max() - moments.min() > 0.5).sum()):
            findings.warnings.append(
                f"{table.name}: the column {column} has several years on {counted(mixed, 'plot')}, "
                f"and their stems are added together: {_years(table, column)}. Choose one with "
                "keep, or use every visit with plots.year and trees.year."
            )
    for column in _unused(table, "status", used):
        words = {label.casefold() for label in table.labels(column)} - {""}
        others = words - {*LIVE_WORDS, "na"}
        marks_dead = has_role(column, "death") and not words.isdisjoint(YES_WORDS)
        if (others and len(words) > 1) or marks_dead or "dead" in "".join(others):
            findings.warnings.append(
                f"{table.name}: the study does not use the column {column}, so stems count alike "
                f"whether they are {commonest(table.labels(column))}. Choose with trees.keep."
            )
    for column in () if trees.count else _unused(table, "count", used):
        numbers = table.numbers(column, lenient=True)
        if (numbers[np.isfinite(numbers)] != 1).any():
            findings.warnings.append(
                f"{table.name}: the study does not use the column {column}, so each row is one "
                "stem. If it says how many stems a row stands for, name it in trees.count."
            )
    _doubt_repeats(stems, plots, findings)


def _doubt_repeats(stems: StemList, plots: PlotList, findings: Findings) -> None:
    table = stems.table
    columns = [column for role in _STEM_IDS for column in _unused(table, role, ())]
    if own := [column for column in columns if not has_role(column, "subplot")]:
        rows = pd.MultiIndex.from_arrays([stems.plot, table.keys(columns)])
        named = ~each_distinct(table.labels(own[0]), is_blank, bool)
        again = rows.duplicated() & named
        # The stems of a forked tree share its tag, but seldom a diameter.
        names_stems = any(has_role(column, "stem_id") for column in own)
        if not names_stems and again.sum() < _MOST_FORKS * len(again):
            sized = pd.MultiIndex.from_arrays([stems.plot, table.keys(columns), stems.dbh_cm])
            if forks := int((again & ~sized.duplicated()).sum()):
                findings.facts.append(
                    f"{table.name}: a {listed(own)} comes again with another diameter on "
                    f"{counted(forks, 'row')}, taken as the further stems of forked trees."
                )
            again &= sized.duplicated()
        if again.any():
            findings.warnings.append(
                f"{table.where(again)}: the {listed(own)} of an earlier row on the same plot comes "
                "again, and every row is counted. Is a stem listed twice?"
            )
        return
    times = pd.DataFrame({"plot": stems.plot, "species": stems.species, "dbh": stems.dbh_cm})
    by_plot = times.value_counts().groupby("plot").agg(["size", "min", "max"])
    doubled = by_plot.query(f"size >= {_FEWEST_DOUBLED_STEMS} and 1 < min == max").index
    if len(doubled):
        findings.warnings.append(
            f"{table.name}: every species and diameter is repeated on "
            f"{counted(len(doubled), 'plot')}, and each row is counted: "
            f"{listed(plots.ids[index] for index in doubled)}. Are the stems listed twice?"
        )
