"""Where the stands, the exports and the report's figures lie. Light enough to import in a rule."""

from dataclasses import dataclass
from pathlib import Path

from standtable.files.layout import Layout


@dataclass(frozen=True)
class StandPaths:
    layout: Layout

    @property
    def summaries(self) -> Path:
        return self.layout.work / "stands.nc"

    @property
    def shapes(self) -> Path:
        return self.layout.work / "stands.parquet"

    @property
    def stands(self) -> Path:
        return self.layout.root / "stands"

    @property
    def exports(self) -> Path:
        return self.layout.root / "exports"

    @property
    def figures(self) -> Path:
        return self.layout.root / "figures"
