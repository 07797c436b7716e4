"""The covariates of the plots."""

import json
from dataclasses import asdict

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from standtable.covariates.lidar.cloud_file import Frame, some_of
from standtable.covariates.lidar.point_store import PointStore
from standtable.covariates.sources import Sources, by_percentile, is_present, note_clouds
from standtable.study.errors import Findings
from standtable.study.wording import counted


def values_at_plots(plots: xr.Dataset, sources: Sources) -> xr.Dataset:
    """`plots` is what `locate_plots` gives. The attribute `findings` says what is missing."""
    ids = plots["plot"].values
    centres = np.column_stack([plots["easting_m"].values, plots["northing_m"].values])
    data, findings = xr.Dataset(coords={"plot": ids}), Findings()

    def note(chosen: NDArray[np.bool_], words: str, into: list[str] = findings.warnings) -> None:
        if chosen.any():
            into.append(f"{words} {counted(chosen.sum(), 'plot')}: {some_of(list(ids[chosen]))}.")

    if sources.lidar:
        from standtable.covariates.lidar import footprints, waveforms

        store = PointStore(sources.stores)
        found = footprints.measure(store, centres, sources.lidar, plots=True)
        steps = np.arange(waveforms.PROFILE_STEPS) + 0.5
        for name, heights in by_percentile(found.percentiles).items():
            data[name] = "plot", heights, {"units": "m", "source": "lidar"}
        data.coords["height_m"] = waveforms.PROFILE_BOTTOM_M + waveforms.PROFILE_STEP_M * steps
        data["waveform"] = ("plot", "height_m"), found.profiles
        covered = (found.states == waveforms.COVERED).sum()
        findings.facts.append(f"The LiDAR covers {covered:,} of {counted(len(ids), 'plot')}.")
        note(found.states == waveforms.NO_RETURNS, "The LiDAR has too little coverage at")
        note(
            found.states == waveforms.NO_GROUND,
            "There are no ground returns, and so no heights, at",
        )
        strays = (
            f"Left out {counted(int(found.strays.sum()), 'stray return')} far above the canopy, at"
        )
        note(found.strays > 0, strays, findings.facts)
        note_clouds(sources, findings, "Near the plots")
    for name, raster in sources.rasters.items():
        from standtable.covariates.rasters.values import circles, raster_covariates

        frame = Frame(plots.attrs["crs"], plots.attrs["metres_per_unit"])
        rings = circles(centres, plots["area_ha"].values)
        given = raster_covariates(name, raster, centres, rings, frame)
        data.update({key: ("plot", values, {"source": name}) for key, values in given.items()})
        lacking = np.any([~is_present(values) for values in given.values()], axis=0)
        note(lacking, f"rasters.{name} has no value at")
    return data.assign_attrs(findings=json.dumps(asdict(findings)))
