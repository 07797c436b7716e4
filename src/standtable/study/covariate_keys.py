"""The study file's keys for point clouds and rasters."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PositiveInt, field_validator, model_validator

from standtable.study.section import Section, StudyPath

PERCENTILES = tuple(f"P{percent}" for percent in range(5, 101, 5))

_UNIT_SPELLINGS = {
    **dict.fromkeys(("metre", "metres", "meter", "meters"), "m"),
    **dict.fromkeys(("foot", "feet"), "ft"),
    **dict.fromkeys(("ftus", "ft_us", "usft", "us_foot", "us_feet", "us_survey_foot"), "us_ft"),
}


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _unit(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    spelling = value.lower().replace(" ", "_").replace("-", "_")
    return _UNIT_SPELLINGS.get(spelling, spelling)


ClassCodes = Annotated[list[Annotated[int, Field(ge=0, le=255)]], BeforeValidator(_listed)]


class Lidar(Section):
    """The point clouds, and the pseudo-waveforms made from them."""

    paths: Annotated[list[StudyPath], BeforeValidator(_listed), Field(min_length=1)]
    """Files, folders or patterns (`lidar/**/*.laz`) of LAS, LAZ, COPC or `.las.gz`."""
    crs: str | None = None
    """The clouds' CRS. By default each header's; given here, it overrides them."""
    z: Literal["elevation", "height"] = "elevation"
    """`height` if z is already the height above the ground."""
    z_unit: Annotated[Literal["m", "ft", "us_ft"] | None, BeforeValidator(_unit)] = None
    """The unit of z. By default the header's, or else that of x and y."""
    footprint_m: Annotated[float, Field(ge=1, le=200)] = 25
    """The footprint's diameter, four standard deviations of its Gaussian."""
    pulse_sigma_m: Annotated[float, Field(ge=0, le=10)] = 0.69
    """The standard deviation that spreads each return over height. 0 turns this off."""
    density_cell_m: Annotated[float, Field(ge=0, le=50)] = 1.5
    """The side of the squares in which the pulse density is evened out. 0 turns this off."""
    drop_classes: ClassCodes = Field(default=[6, 7, 18])
    """The classes to leave out: by default buildings, and low and high noise."""
    classify_ground: bool = False
    """Have PDAL find the ground, in place of the files' class 2."""
    ground_distance_m: Annotated[float, Field(ge=1, le=100)] = 15
    """A return with no ground return within this distance has no height, and is left out."""

    @field_validator("density_cell_m")
    @classmethod
    def _holds_several_pulses(cls, side: float) -> float:
        if 0 < side < 0.25:
            raise ValueError("give at least 0.25, or 0 to turn the correction off")
        return side

    @model_validator(mode="after")
    def _ground_is_needed(self) -> Self:
        if self.classify_ground and self.z == "height":
            raise ValueError("z: height needs no ground; leave out classify_ground")
        return self


class Raster(Section):
    """A further covariate, from a raster or from polygons."""

    path: StudyPath
    """A raster that GDAL reads or, with `column`, a file of polygons."""
    crs: str | None = None
    """The raster's CRS. By default the file's; given here, it overrides it."""
    band: PositiveInt = 1
    """The raster's band."""
    nodata: float | None = None
    """A value that marks missing pixels, besides the one that the file declares."""
    categorical: bool = False
    """The values are codes: a plot or a cell takes the one that covers most of it."""
    column: str | None = None
    """The polygons' column of categories, such as management units."""
    layer: str | None = None
    """The polygons' layer, if the file has several."""

    @model_validator(mode="before")
    @classmethod
    def _polygons_are_categorical(cls, data: Any) -> Any:
        if isinstance(data, dict) and data.get("column"):
            return {"categorical": True} | data
        return data

    @model_validator(mode="after")
    def _keys_suit_the_source(self) -> Self:
        if self.column and (not self.categorical or self.crs or self.band != 1 or self.nodata):
            raise ValueError(
                "polygons give categories, in their file's own CRS; "
                "leave out categorical, crs, band and nodata"
            )
        if self.layer and not self.column:
            raise ValueError("layer is for polygons; give their column too")
        return self
