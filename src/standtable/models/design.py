"""A model's design: the plots that it is fitted to, their covariates and their sites."""

import dataclasses
import json

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.spatial import ConvexHull, KDTree, QhullError
from scipy.spatial.distance import pdist

from standtable.models.dynamic.identification import check_identified
from standtable.models.neighbours import max_min_order
from standtable.models.scaling import has_values, learn_scaling, with_covariates
from standtable.study.errors import Findings, InputError
from standtable.study.limits import MIN_FITTED_PLOTS
from standtable.study.model_keys import Model, Priors

MOST_SITES_FOR_EXACT_PROCESS = 600
_SAME_SITE_DECIMALS = 2  # Plots within a centimetre share their spatial effect.


def build_design(
    name: str,
    model: Model,
    priors: Priors,
    inventory: xr.Dataset,
    covariates: xr.Dataset | None,
    chosen: NDArray[np.bool_],
) -> xr.Dataset:
    """The design, as `Fit` describes it, of the `chosen` plots. The others inform nothing."""
    findings = Findings()
    plots = inventory["plot"].values[chosen]
    names = model.all_covariates
    values = xr.Dataset(coords={"plot": plots})
    if names:
        assert covariates is not None
        values = covariates[names].reindex(plot=plots)
        present = has_values(values, names, "plot")
        if not present.all():
            absent = plots[~present]
            findings.warnings.append(
                f"Model {name} leaves out {len(absent)} plots that lie outside the data of "
                f"{', '.join(names)}: {', '.join(absent[:10])}{', …' if len(absent) > 10 else ''}."
            )
        values = values.isel(plot=present)
    design = inventory.sel(plot=values["plot"].values)
    design = design.isel(stem=design["stem_plot"].to_index().isin(values["plot"].values))
    _require_plots(name, design, MIN_FITTED_PLOTS, findings)
    if not design["count"].any():
        raise InputError(
            f"models.{name}: the fitted plots hold no stems in any class. Check the holdout, "
            "trees.keep, groups and classes."
        )

    scaling = learn_scaling(values, names, name, model.squared)
    _require_plots(name, design, scaling.sizes["covariate"] + 2, findings)
    design = with_covariates(design, model, scaling, values)
    sites = _add_sites(design)
    if model.spatial:
        _check_spatial(name, model, len(sites), design.sizes["group"])
        priors = priors.model_copy(update={"range_m": priors.range_m or _default_range(sites)})
    check_identified(name, model, design, findings)
    return design.assign_attrs(
        name=name,
        model=model.model_dump_json(),
        priors=priors.model_dump_json(),
        waveform="{}",
        reference_area_ha=float(design["area_ha"].median()),
        inventory_findings=inventory.attrs.get("findings", "{}"),
        findings=json.dumps(dataclasses.asdict(findings)),
    )


def site_coordinates(design: xr.Dataset) -> NDArray[np.float64]:
    return np.column_stack([design["site_easting_m"].values, design["site_northing_m"].values])


def _require_plots(name: str, design: xr.Dataset, fewest: int, findings: Findings) -> None:
    if design.sizes["plot"] < fewest:
        raise InputError(
            f"models.{name}: only {design.sizes['plot']} plots can be fitted, and this model needs "
            f"at least {fewest}. Hold out fewer (holdout.fraction), add plots, or drop covariates. "
            + " ".join(findings.warnings)
        )


def _add_sites(design: xr.Dataset) -> NDArray[np.float64]:
    points = np.column_stack([design["easting_m"].values, design["northing_m"].values])
    _, first, plot_site = np.unique(
        points.round(_SAME_SITE_DECIMALS), axis=0, return_index=True, return_inverse=True
    )
    order = max_min_order(points[first])
    sites = points[first][order]
    design["site_easting_m"], design["site_northing_m"] = (
        ("site", sites[:, 0]),
        ("site", sites[:, 1]),
    )
    design["plot_site"] = "plot", np.argsort(order)[plot_site.ravel()]
    return sites


def _check_spatial(name: str, model: Model, sites: int, groups: int) -> None:
    if sites < 3:
        raise InputError(
            f"models.{name}: the fitted plots stand at only {sites} different places, too few for "
            "a spatial model. Check plots.x and plots.y, or set spatial: false."
        )
    if model.neighbours == "all" and sites > MOST_SITES_FOR_EXACT_PROCESS:
        raise InputError(
            f"models.{name}.neighbours: all is limited to {MOST_SITES_FOR_EXACT_PROCESS} plots, "
            f"and there are {sites}. Give a number, such as 30."
        )
    if model.factors and model.factors > groups:
        raise InputError(
            f"models.{name}.factors: {model.factors} is more than the {groups} groups. Give fewer."
        )


def _default_range(sites: NDArray[np.float64]) -> tuple[float, float]:
    """From the median distance to a plot's nearest neighbour, to the longest distance."""
    spacing = float(np.median(KDTree(sites).query(sites, k=2)[0][:, 1]))
    try:
        longest = float(pdist(sites[ConvexHull(sites).vertices]).max())
    except QhullError:  # The plots lie on a line.
        longest = float(np.hypot(*np.ptp(sites, axis=0)))
    return spacing, max(longest, 2 * spacing)
