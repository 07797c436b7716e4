"""The study file's keys for plots, trees, classes and the holdout."""

from typing import Literal

from pydantic import PositiveFloat, PositiveInt

from standtable.study.section import Names, Section, StudyPath


class Plots(Section):
    path: StudyPath
    id: Names = ["plot_id"]
    x: str = "x"
    y: str = "y"
    crs: str | None = None
    radius_m: PositiveFloat | str | None = None
    area_ha: PositiveFloat | str | None = None


class Trees(Section):
    path: StudyPath
    plot_id: Names = ["plot_id"]
    species: str = "species"
    dbh: str = "dbh"
    dbh_unit: Literal["cm", "mm", "in"] = "cm"
    keep: dict[str, Names] = {}
    values: Names = []


class Fia(Section):
    plot: StudyPath
    cond: StudyPath
    tree: StudyPath


class Classes(Section):
    min_cm: PositiveFloat | None = None
    width_cm: PositiveFloat | None = None
    count: PositiveInt = 18
    open_top: bool = True


class Holdout(Section):
    fraction: float | None = None
    column: str | None = None
    folds: PositiveInt | None = None
