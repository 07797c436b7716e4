"""The study file's keys for change between two years."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from standtable.study.section import Section

Year = Annotated[float, Field(ge=1800, le=2200)]


class Change(Section):
    """The change between two years, by stand and as maps. It needs visits and `totals_first`."""

    start: Year = Field(alias="from")
    """The earlier year."""
    to: Year
    """The later year."""

    @model_validator(mode="after")
    def _rising(self) -> Self:
        if self.start >= self.to:
            raise ValueError(f"from ({self.start:g}) must be an earlier year than to ({self.to:g})")
        return self
