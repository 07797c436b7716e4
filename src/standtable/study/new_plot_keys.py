"""The study file's keys for choosing further plots."""

from typing import Annotated

from pydantic import Field, NonNegativeFloat

from standtable.study.section import Section, StudyPath

MOST_NEW_PLOTS = 1000


class NewPlots(Section):
    """Places for further plots, ranked by how much they cut the stands' error.

    The mapped model must have `form: totals_first`.
    """

    count: Annotated[int, Field(ge=1, le=MOST_NEW_PLOTS)]
    """How many to place."""
    quantity: str | None = None
    """Whose error to cut: `basal_area_m2_ha`, `trees_per_ha`, or one of the stems' values. By
    default `precision.quantity`, or else basal area."""
    weights: str | None = None
    """The column of the stands' file that says how much each stand's variance counts. By default
    all count alike."""
    within: StudyPath | None = None
    """Polygons in which the plots must lie, such as the ground near roads."""
    exclude: StudyPath | None = None
    """Polygons in which they must not."""
    spacing_m: NonNegativeFloat | None = None
    """The least distance to any other plot, old or new. By default a plot's diameter."""
    edge_m: NonNegativeFloat | None = None
    """The least distance to the edge of the forest, of the mapped area, of `within` and of
    `exclude`. By default a plot's radius."""
    stand_edge_m: NonNegativeFloat = 0
    """The least distance to a stand's edge."""
