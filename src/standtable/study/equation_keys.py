"""The study file's keys for amounts that are worked out from each stem's size."""

from typing import Annotated, Literal, Self

from pydantic import Field, PositiveInt, model_validator

from standtable.study.section import Section

Coefficients = Annotated[list[float], Field(min_length=2, max_length=3)]


class Equation(Section):
    """An amount for one stem, such as its volume, to sum like those of `trees.values`.

    Give `coefficients` or `nsvb`.
    """

    coefficients: dict[str, Coefficients] = {}
    """Species, group or `rest` to `[a, b, c]` for a × dbh^b × height^c; c may be left out."""
    sizes: Literal["metric", "us"] = "metric"
    """Whether the coefficients take centimetres and metres, or inches and feet."""
    nsvb: Literal["volume", "merchantable_volume", "sawlog_volume", "biomass", "carbon"] | None = (
        None
    )
    """What to take from the US national equations. It is in m³ or kg, unless the name ends in
    `_ft3`, `_t`, `_lb` or `_tons`."""
    division: str | None = None
    """The ecological division, such as 210 or M240, whose equations come before the nation's."""
    species: dict[str, PositiveInt] = {}
    """Species, group or `rest` to FIA's number, for codes that are not FIA's numbers, PLANTS
    symbols, or Latin or common names."""

    @property
    def needs_heights(self) -> bool:
        return bool(self.nsvb) or any(len(terms) == 3 for terms in self.coefficients.values())

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if bool(self.coefficients) == bool(self.nsvb):
            raise ValueError("give either coefficients or nsvb")
        if self.coefficients and (self.division or self.species):
            raise ValueError("division and species go with nsvb; leave them out")
        for name, (factor, *powers) in self.coefficients.items():
            if factor < 0 or max(map(abs, powers)) > 10:
                raise ValueError(
                    f"the coefficients of {name} do not suit a × dbh^b × height^c; if the "
                    "equation gives a logarithm, a is the exponential of its constant"
                )
        return self
