"""Where each output lies, for the rules and the jobs alike."""

import re
from dataclasses import dataclass
from pathlib import Path


def file_name(label: str) -> str:
    """A user's name as one harmless part of a path. Different names stay different.

    >>> file_name("../x")
    '%2E.%2Fx'
    """
    return re.sub(
        r"^[.\-]|[^\w .\-]|[ .]$",
        lambda match: "".join(f"%{byte:02X}" for byte in match[0].encode()),
        label,
    )


def fit_name(model: str, *, fold: int | None = None, refit: bool = False) -> str:
    """A fit's folder under `models`: on the fitted plots, without one fold, or on every plot."""
    suffix = "/refit" if refit else "" if fold is None else f"/fold{fold}"
    return file_name(model) + suffix


@dataclass(frozen=True)
class Layout:
    """The output folder. Only what one stage hands to another is named here."""

    root: Path

    @property
    def work(self) -> Path:
        return self.root / "work"

    def log(self, name: str) -> Path:
        return self.root / "logs" / f"{name}.log"

    @property
    def observed(self) -> Path:
        return self.root / "tables/observed.csv"

    @property
    def inventory(self) -> Path:
        return self.work / "inventory.nc"

    @property
    def plot_covariates(self) -> Path:
        return self.work / "plot_covariates.nc"

    def tile_covariates(self, tile: str) -> Path:
        return self.work / "tiles" / tile / "covariates.nc"

    def posterior(self, fit: str) -> Path:
        return self.root / "models" / fit / "posterior.nc"

    def diagnostics(self, fit: str) -> Path:
        return self.root / "models" / fit / "diagnostics.csv"

    @property
    def report(self) -> Path:
        return self.root / "report.html"
