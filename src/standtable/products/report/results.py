"""What the other stages wrote, as the report reads it."""

import json
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from standtable.files.atomic import read_json
from standtable.files.layout import Layout, fit_name
from standtable.files.netcdf import read_dataset
from standtable.files.output_tables import read_output_table
from standtable.files.units import UNITS
from standtable.inventory.stem_sizes import stem_basal_area_m2
from standtable.products.export_codes import export_warnings
from standtable.products.stand_paths import StandPaths
from standtable.study.errors import Findings
from standtable.study.schema import Study

_LABELS = ("model", "against", "plot_id", "group", "parameter")
_DRAWS_SHOWN = 500


class Results:
    def __init__(self, study: Study, layout: Layout) -> None:
        self.study, self.layout, self.units = study, layout, UNITS[study.units]
        self.mapped = study.mapped_model
        self.mapped_fit = fit_name(self.mapped, refit=study.maps.refit)
        self.inventory = read_dataset(layout.inventory)
        self.groups: list[str] = self.inventory["group"].values.tolist()
        self.stands = read_dataset(StandPaths(layout).summaries)
        self.shapes = gpd.read_parquet(StandPaths(layout).shapes).geometry
        self.map_summary = read_json(layout.root / "maps/summary.json")
        self.score_summary = read_json(layout.root / "scores/summary.json")

    def table(self, path: str | Path) -> pd.DataFrame:
        path = self.layout.root / path
        header = pd.read_csv(path, nrows=0).columns
        return read_output_table(path, tuple(label for label in _LABELS if label in header))

    def open_group(self, fit: str, group: str) -> xr.Dataset:
        """A group of a fit's `posterior.nc`, of which only what is used is read."""
        return xr.open_dataset(self.layout.posterior(fit), engine="h5netcdf", group=group)

    @cached_property
    def covariates(self) -> xr.Dataset | None:
        has_any = self.study.lidar or self.study.rasters
        return read_dataset(self.layout.plot_covariates) if has_any else None

    @cached_property
    def posterior(self) -> xr.Dataset:
        """The mapped fit's draws, thinned."""
        with self.open_group(self.mapped_fit, "posterior") as draws:
            step = -(-draws.sizes["draw"] // _DRAWS_SHOWN)
            return draws.isel(draw=slice(None, None, step)).load()

    @cached_property
    def trials(self) -> dict[str, str]:
        """The tests on unseen plots that scored any, the more telling first: key to wording."""
        wordings = {"cross_validation": "cross-validation", "holdout": "the holdout"}
        return {
            key: text for key, text in wordings.items() if self.score_summary.get(f"{key}_plots")
        }

    @cached_property
    def plot_totals(self) -> np.ndarray:
        """(plot, group, 2): trees/ha and basal area as tallied."""
        inventory = self.inventory
        plot = inventory["plot"].to_index().get_indexer(inventory["stem_plot"].values)
        trees = inventory["stem_trees_per_ha"].values
        amounts = np.column_stack([trees, trees * stem_basal_area_m2(inventory["stem_dbh_cm"])])
        totals = np.zeros((inventory.sizes["plot"], len(self.groups), 2))
        np.add.at(totals, (plot, inventory["stem_group"].values), amounts)
        return totals

    def findings(self) -> Findings:
        """What every stage understood and doubted, each said once."""
        stages = [self.inventory, self.covariates, self.stands]
        told: list[dict[str, Any]] = [
            json.loads(s.attrs["findings"]) for s in stages if s is not None
        ]
        if self.study.lidar:
            told.insert(-1, read_json(self.layout.root / "covariates/findings.json"))
        for fit in dict.fromkeys([*map(fit_name, self.study.candidates), self.mapped_fit]):
            with self.open_group(fit, "constant_data") as design:
                told.append(json.loads(design.attrs["findings"]))
        told += [self.score_summary, self.map_summary]
        if self.study.exports:
            told.append({"warnings": export_warnings(self.study.exports, self.inventory)})
        facts, warnings = (
            self._merged(line for stage in told for line in stage.get(kind, []))
            for kind in ("facts", "warnings")
        )
        return Findings(facts, warnings)

    def _merged(self, lines: Iterable[str]) -> list[str]:
        """What several models say alike becomes one line."""
        speakers: dict[str, list[str]] = {}
        for line in dict.fromkeys(lines):
            names = [name for name in self.study.candidates if line.startswith(f"Model {name}: ")]
            text = line.removeprefix(f"Model {names[0]}: ") if names else line
            speakers.setdefault(text, []).extend(names[:1])
        return [
            f"Model{'s' * (len(names) > 1)} {', '.join(names)}: {text}" if names else text
            for text, names in speakers.items()
        ]
