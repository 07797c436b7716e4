"""From a design and its options to the arrays that the kernels take."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from standtable.models.correlation import decay_bounds
from standtable.models.design import site_coordinates
from standtable.models.dynamic import arrays as kinds
from standtable.models.dynamic.arrays import BetaPrior, Data, LoadingPrior, ModelArrays
from standtable.models.dynamic.process import CHUNK, Process, tabulate
from standtable.study.model_keys import Model, Priors

if TYPE_CHECKING:
    import xarray as xr

_BETA_KINDS = {
    "random_walk": kinds.RANDOM_WALK,
    "independent": kinds.INDEPENDENT,
    "flat": kinds.FLAT,
}
_LOADING_KINDS = {"inverse_wishart": kinds.INVERSE_WISHART, "log_normal": kinds.LOG_NORMAL}


def assemble(design: "xr.Dataset", *, tabulated: bool = True) -> ModelArrays:
    """Without `tabulated`, the process is left empty, for a sampler with dense covariances."""
    model = Model.model_validate_json(design.attrs["model"])
    priors = Priors.model_validate_json(design.attrs["priors"])
    data = _data(design, model)
    negative_binomial = model.likelihood == "negative_binomial"
    return ModelArrays(
        data,
        _beta_prior(model, priors, design["uses"].values, design.sizes["dbh_class"]),
        LoadingPrior(
            kinds.FREE if model.factors else _LOADING_KINDS[model.gamma_prior],
            float(priors.gamma_extra_df),
            float(priors.gamma_scale),
            float(np.log(priors.loading_median)),
            float(priors.loading_log_sd),
            float(priors.loading_sd),
        ),
        _process(design, model, priors, model.spatial and tabulated),
        (model.factors or design.sizes["group"]) if model.spatial else 0,
        float(priors.plot_effect_scale) if model.plot_effect else 0.0,
        float(np.log(priors.dispersion_median)),
        float(priors.dispersion_log_sd) if negative_binomial else 0.0,
    )


def _data(design: "xr.Dataset", model: Model) -> Data:
    counts, exposure = (
        np.array(design[name].transpose("group", "dbh_class", "plot"), dtype=float, order="C")
        for name in ("count", "exposure_ha")
    )
    if model.counts == "per_hectare":
        counts, exposure = counts / exposure, np.ones_like(exposure)
    uses = design["uses"].values
    x = np.zeros((len(uses), uses.sum(axis=1).max(), design.sizes["plot"]))
    for group, used in enumerate(uses):
        x[group, : used.sum()] = design["x"].values.T[used]
    reference_area = float(design.attrs["reference_area_ha"])
    return Data(counts, exposure, x, reference_area, design["area_ha"].values / reference_area)


def _beta_prior(model: Model, priors: Priors, uses: NDArray[np.bool_], classes: int) -> BetaPrior:
    """Groups share Σ_η when they all have the same covariates, and otherwise each has its own."""
    groups, widths = len(uses), uses.sum(axis=1).astype(np.int64)
    owners = 1 if (uses == uses[0]).all() else groups
    per_owner = classes if model.sigma_eta == "by_class" else 1
    block = (np.arange(groups) % owners)[:, None] * per_owner + np.arange(classes) % per_owner
    return BetaPrior(
        _BETA_KINDS[model.beta],
        widths,
        block,
        np.repeat(widths[:owners], per_owner),
        float(priors.intercept_mean),
        float(priors.beta_variance),
        float(priors.sigma_eta_extra_df),
        float(priors.sigma_eta_scale),
    )


def _process(design: "xr.Dataset", model: Model, priors: Priors, wanted: bool) -> Process:
    plot_site = np.array(design["plot_site"].values, np.int64)
    if not wanted:
        neighbours, weights = np.zeros((0, 1), np.int32), np.zeros((0, 1, 1, CHUNK))
        empty, no_sites = np.zeros((0, CHUNK)), np.zeros(0, np.int64)
        return Process(
            neighbours, weights, empty, np.zeros(0), empty, 1.0, 2.0, plot_site, no_sites
        )
    assert priors.range_m
    return tabulate(
        site_coordinates(design),
        plot_site,
        model.correlation,
        decay_bounds(model.correlation, priors.range_m),
        None if model.neighbours == "all" else model.neighbours,
    )
