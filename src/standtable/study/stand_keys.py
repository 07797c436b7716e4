"""The study file's keys for stands and growth-model exports."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from standtable.study.section import Names, Section, StudyPath


def _upper_case(value: Any) -> Any:
    return value.upper() if isinstance(value, str) else value


Variant = Literal[
    "AK", "BM", "CA", "CI", "CR", "CS", "EC", "EM", "IE", "KT", "LS",
    "NC", "NE", "OC", "OP", "PN", "SN", "SO", "TT", "UT", "WC", "WS",
]  # fmt: skip


class Stands(Section):
    """Polygons to summarise. The whole mapped area is summarised with or without them."""

    path: StudyPath
    """A GeoPackage, shapefile or GeoJSON file of polygons, in any CRS."""
    id: str
    """The column that names a stand. Rows that share a name are parts of one stand."""
    layer: str | None = None
    """The layer to read, where the file has several."""
    group_by: Names = Field(default=[])
    """Columns to roll the stands up by, such as a district or a cover type; each on its own."""


class Fvs(Section):
    """The input database of the Forest Vegetation Simulator."""

    variant: Annotated[Variant, BeforeValidator(_upper_case)]
    """The variant's two letters, such as `NE`."""
    species: dict[str, Annotated[str, Field(pattern=r"^[A-Za-z0-9]{1,8}$")]] = Field(default={})
    """Species code, or group name for a group's other species, to FVS code. If left out, the
    tree list's codes are passed on, which suits FIA numbers and PLANTS symbols."""
    location: PositiveInt | None = None
    """The code of the nearest national forest. By default the variant's own."""


class Ed2(Section):
    """The patch and cohort files of the Ecosystem Demography model.

    A tree list says nothing of age or soil, so those defaults are only a start for a spin-up.
    """

    pfts: Annotated[dict[str, PositiveInt], Field(min_length=1)]
    """Species code, or group name for a group's other species, to plant functional type."""
    trk: NonNegativeInt = 1
    """The patches' land use: 1 for secondary forest, 2 for primary."""
    age: NonNegativeFloat = 0
    """Years since the last disturbance."""
    fsc: PositiveFloat = 0.2
    """Fast soil carbon, in kg C/m²."""
    stsc: PositiveFloat = 5
    """Structural soil carbon, in kg C/m²."""
    stsl: PositiveFloat = 5
    """Structural soil lignin, in kg C/m²."""
    ssc: PositiveFloat = 0.01
    """Slow soil carbon, in kg C/m²."""
    msn: PositiveFloat = 1
    """Mineralised soil nitrogen, in kg N/m²."""
    fsn: PositiveFloat = 1
    """Fast soil nitrogen, in kg N/m²."""


class Exports(Section):
    """The stands, or without any the whole mapped area, as input for growth models."""

    year: Annotated[int, Field(ge=1000, le=9999)]
    """The year of the inventory."""
    draws: NonNegativeInt = 0
    """Posterior draws to write beside the mean, so that the uncertainty carries on."""
    fvs: Fvs | None = None
    """Write `exports/FVS_Data.db`."""
    ed2: Ed2 | None = None
    """Write `.pss` and `.css` files under `exports/ed2`."""

    @model_validator(mode="after")
    def _names_a_model(self) -> Self:
        if not (self.fvs or self.ed2):
            raise ValueError("name a growth model to write for: add fvs, ed2 or both")
        return self
