"""The paper's parameters by name: as they are saved, and as the gate reads them."""

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from standtable.models.correlation import RANGE_MULTIPLE
from standtable.models.form import model_of
from standtable.study.model_keys import Model

_DRAWS = ("chain", "draw")
_FOR_PREDICTION = ("beta", "loadings", "phi", "dispersion", "plot_effect_cv")


def label_draws(design: xr.Dataset, draws: Mapping[str, NDArray]) -> xr.Dataset:
    model = model_of(design)
    chains, length = draws["beta"].shape[:2]
    coords = {name: design[name].values for name in ("group", "dbh_class", "covariate")}
    posterior = xr.Dataset(coords=coords)
    uses = design["uses"].values
    beta = np.zeros((*draws["beta"].shape[:4], uses.shape[1]), np.float32)
    for group, used in enumerate(uses):
        beta[:, :, group][..., used] = draws["beta"][:, :, group, :, : used.sum()]
    posterior["beta"] = (*_DRAWS, "group", "dbh_class", "covariate"), beta[:, :, :, 1:]
    if model.beta == "random_walk":
        posterior["beta_0"] = (*_DRAWS, "group", "covariate"), beta[:, :, :, 0]
    if model.beta != "flat":
        posterior["sigma_eta"] = _sigma_eta(model, uses, draws["precisions"])
        posterior.coords["covariate_2"] = coords["covariate"]
    if model.spatial:
        loadings = draws["loadings"]
        decay = draws["decay"].reshape(chains, length, len(coords["dbh_class"]), -1)
        posterior["loadings"] = (*_DRAWS, "dbh_class", "group", "field"), loadings
        gamma = loadings @ loadings.swapaxes(-1, -2)
        posterior["gamma"] = (*_DRAWS, "dbh_class", "group", "group_2"), gamma
        posterior["phi"] = (*_DRAWS, "dbh_class", "field"), decay, {"units": "1/m"}
        posterior.coords.update(
            {"group_2": coords["group"], "field": 1 + np.arange(decay.shape[3])}
        )
    if model.likelihood == "negative_binomial":
        posterior["dispersion"] = (*_DRAWS, "group"), draws["dispersion"]
    if model.plot_effect:
        posterior["plot_effect_cv"] = (*_DRAWS, "group"), draws["plot_effect_cv"]
    return posterior


def _sigma_eta(model: Model, uses: NDArray[np.bool_], precisions: NDArray) -> xr.Variable:
    """With the dimensions `group` and `dbh_class` only where Σ_η differs by them."""
    by_group, by_class = not (uses == uses[0]).all(), model.sigma_eta == "by_class"
    owners = uses if by_group else uses[:1]
    precisions = precisions.reshape(*precisions.shape[:2], len(owners), -1, *precisions.shape[3:])
    sigma = np.zeros((*precisions.shape[:4], uses.shape[1], uses.shape[1]), np.float32)
    for owner, used in enumerate(owners):
        own = precisions[:, :, owner, :, : used.sum(), : used.sum()].astype(float)
        rows, columns = np.ix_(used, used)
        sigma[:, :, owner][..., rows, columns] = np.linalg.inv(own)
    variable = xr.Variable((*_DRAWS, "group", "dbh_class", "covariate", "covariate_2"), sigma)
    return variable.squeeze(["group"] * (not by_group) + ["dbh_class"] * (not by_class))


def gate_entries(posterior: xr.Dataset) -> Iterator[tuple[str, NDArray]]:
    """β, log variances, correlations and log φ."""
    factors = model_of(posterior).factors
    for name in ("beta_0", "beta", "sigma_eta", "gamma", "phi", "dispersion", "plot_effect_cv"):
        if name not in posterior:
            continue
        variable = posterior[name]
        labels, values = [variable[dim].values for dim in variable.dims[2:]], variable.values
        if name == "phi" and factors:
            values = np.sort(values, axis=-1)  # Factors have no order of their own.
        for index in np.ndindex(values.shape[2:]):
            column = values[(..., *index)]
            if not column.any():  # A covariate that this group does not have.
                continue
            if name in ("sigma_eta", "gamma") and index[-2] != index[-1]:
                if index[-2] > index[-1]:
                    continue
                # One factor makes every correlation ±1, so there the covariance is read.
                if name == "sigma_eta" or factors != 1:
                    first, second = (values[(..., *index[:-2], i, i)] for i in index[-2:])
                    column = column / np.sqrt(first * second)
            elif not name.startswith("beta"):
                column = np.log(column)
            place = ", ".join(str(label[i]) for label, i in zip(labels, index, strict=True))
            yield f"{name}[{place}]", column


def derive(design: xr.Dataset, posterior: xr.Dataset) -> xr.Dataset:
    """With β for the covariates in their own units, and φ as effective ranges."""
    model, posterior = model_of(design), posterior.copy()
    slopes = posterior["beta"] / design["covariate_sd"].astype(np.float32)
    shift = xr.dot(slopes, design["covariate_mean"].astype(np.float32), dim="covariate")
    slopes[..., 0] -= shift
    posterior["beta_unscaled"] = slopes.drop_vars(["dbh_min_cm", "dbh_max_cm"], errors="ignore")
    if model.spatial:
        posterior["effective_range_m"] = RANGE_MULTIPLE[model.correlation] / posterior["phi"]
        posterior["effective_range_m"].attrs = {"units": "m"}
    return posterior


def prediction_draws(
    design: xr.Dataset, kept: xr.Dataset, large: Mapping[str, NDArray]
) -> xr.Dataset:
    model, draws = model_of(design), kept[[name for name in _FOR_PREDICTION if name in kept]]
    if model.spatial:
        site_plot = np.unique(design["plot_site"].values, return_index=True)[1]
        fields = large["fields"][..., site_plot].reshape(*draws["phi"].shape, len(site_plot))
        draws["fields"] = ("sample", "dbh_class", "field", "site"), fields
    if model.plot_effect:
        draws["plot_effect"] = ("sample", "group", "plot"), large["plot_effect"]
        draws.coords["plot"] = design["plot"].values
    return draws
