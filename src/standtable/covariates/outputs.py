"""Where the covariate stage keeps its files."""

from dataclasses import dataclass
from pathlib import Path

from standtable.files.layout import Layout


@dataclass(frozen=True)
class CovariateFiles:
    layout: Layout

    @property
    def plot_table(self) -> Path:
        return self.layout.root / "covariates/plots.csv"

    @property
    def percentiles(self) -> Path:
        return self.layout.root / "covariates/percentiles.tif"

    @property
    def map_findings(self) -> Path:
        """What was read for the map, left out and found missing, as JSON of `Findings`."""
        return self.layout.root / "covariates/findings.json"

    @property
    def store(self) -> Path:
        return self.layout.work / "points"

    @property
    def pdal(self) -> Path:
        return self.layout.work / "markers/pdal.txt"

    def batch(self, name: str) -> Path:
        return self.store / f"{name}.batch"

    def stored(self, user: str) -> Path:
        return self.layout.work / "markers" / f"{user}.stored"

    def wanted(self, name: str) -> Path:
        """Touched while parsing, to have PDAL installed or the store filled again."""
        return self.layout.work / "markers" / f"{name}.wanted"
