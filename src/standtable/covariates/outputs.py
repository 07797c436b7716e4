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

    def pdal(self, user: str) -> Path:
        """Says that PDAL was there for the jobs of `user`: clouds, plots or tiles."""
        return self.layout.work / "pdal" / f"{user}.txt"
