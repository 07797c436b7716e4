"""From the chains' bare arrays to the labelled groups of `posterior.nc`."""

import hashlib
from importlib.metadata import version

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from standtable.models.correlation import RANGE_MULTIPLE
from standtable.models.fit import FORMAT_VERSION
from standtable.sampling.chains import Chains
from standtable.study.model_keys import Model

_DRAWS = ("chain", "draw")
_FOR_PREDICTION = ("beta", "loadings", "phi", "dispersion", "plot_effect_cv")
_STATISTICS = {"diverging": bool, "acceptance_rate": np.float32, "n_steps": np.int32}


def label_draws(design: xr.Dataset, draws: dict[str, NDArray]) -> xr.Dataset:
    """The group `posterior`, from what `Chains.read` gave."""
    model = Model.model_validate_json(design.attrs["model"])
    chains, length = draws["beta"].shape[:2]
    coords = {name: design[name].values for name in ("group", "dbh_class", "covariate")}
    posterior = xr.Dataset(coords={"chain": range(chains), "draw": range(length), **coords})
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
    return posterior.assign_attrs(model=design.attrs["model"])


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


def build_posterior(chains: Chains, length: int, converged: bool) -> xr.DataTree:
    """All that `posterior.nc` holds."""
    design, draws = chains.design, chains.read(length)
    model = Model.model_validate_json(design.attrs["model"])
    posterior = label_draws(design, draws)
    statistics = xr.Dataset(
        {
            name: (_DRAWS, draws[name].astype(kind))
            for name, kind in _STATISTICS.items()
            if name in draws
        },
        coords={name: posterior[name] for name in _DRAWS},
    )
    prediction = _prediction_draws(chains, model, posterior, length)

    slopes = posterior["beta"] / design["covariate_sd"].astype(np.float32)
    shift = xr.dot(slopes, design["covariate_mean"].astype(np.float32), dim="covariate")
    slopes[..., 0] -= shift
    posterior["beta_unscaled"] = slopes.drop_vars(["dbh_min_cm", "dbh_max_cm"], errors="ignore")
    if model.spatial:
        posterior["effective_range_m"] = RANGE_MULTIPLE[model.correlation] / posterior["phi"]
        posterior["effective_range_m"].attrs = {"units": "m"}
    attrs = {
        "standtable_format_version": FORMAT_VERSION,
        "standtable_version": version("standtable"),
        "seed": str(chains.seed),
        "mcmc": chains.mcmc.model_dump_json(),
        "converged": int(converged),
    }
    groups = {
        "posterior": posterior,
        "sample_stats": statistics,
        "constant_data": design,
        "prediction_draws": prediction,
    }
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def _prediction_draws(
    chains: Chains, model: Model, posterior: xr.Dataset, length: int
) -> xr.Dataset:
    design, iterations = chains.design, chains.prediction_iterations(length)
    chain, draw = np.meshgrid(posterior["chain"], iterations, indexing="ij")
    prediction = posterior[[name for name in _FOR_PREDICTION if name in posterior]].isel(
        chain=xr.Variable("sample", chain.ravel()), draw=xr.Variable("sample", draw.ravel())
    )
    if model.spatial:
        site_plot = np.unique(design["plot_site"].values, return_index=True)[1]
        fields = chains.read_large("fields", length)[..., site_plot]
        shape = (*prediction["phi"].shape, len(site_plot))
        prediction["fields"] = ("sample", "dbh_class", "field", "site"), fields.reshape(shape)
    if model.plot_effect:
        effects = chains.read_large("plot_effect", length)
        prediction["plot_effect"] = ("sample", "group", "plot"), effects
        prediction.coords["plot"] = design["plot"].values
    identity = f"{chains.fingerprint} {length} {chain.shape}"
    prediction.attrs = {"fit_id": hashlib.sha256(identity.encode()).hexdigest()[:16]}
    return prediction
