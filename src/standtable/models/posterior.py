"""From the chains' bare arrays to the labelled groups of `posterior.nc`."""

import hashlib
from collections.abc import Iterator, Mapping
from importlib.metadata import version

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from standtable.models.form import form_of
from standtable.sampling.chains import Chains

_DRAWS = ("chain", "draw")
_STATISTICS = {"diverging": bool, "acceptance_rate": np.float32, "n_steps": np.int32}


def label_draws(design: xr.Dataset, draws: Mapping[str, NDArray]) -> xr.Dataset:
    """The group `posterior`, from what `Chains.read` gave."""
    posterior = form_of(design).label_draws(design, draws)
    numbers = {dim: range(posterior.sizes[dim]) for dim in _DRAWS}
    return posterior.assign_coords(numbers).assign_attrs(model=design.attrs["model"])


def gate_entries(posterior: xr.Dataset) -> Iterator[tuple[str, NDArray]]:
    """Each number that the gate reads: its name, and its draws (chain, draw)."""
    return form_of(posterior).gate_entries(posterior)


def gated_draws(posterior: xr.Dataset) -> xr.DataArray:
    """The same as one array, (chain, draw, parameter)."""
    names, columns = zip(*gate_entries(posterior), strict=True)
    draws = xr.DataArray(
        np.array(columns), {"parameter": list(names)}, ("parameter", "chain", "draw")
    )
    return draws.transpose("chain", "draw", "parameter")


def build_posterior(chains: Chains, length: int, converged: bool) -> xr.DataTree:
    """All that `posterior.nc` holds."""
    design, draws, form = chains.design, chains.read(length), form_of(chains.design)
    posterior = label_draws(design, draws)
    statistics = xr.Dataset(
        {
            name: (_DRAWS, draws[name].astype(kind))
            for name, kind in _STATISTICS.items()
            if name in draws
        },
        coords={name: posterior[name] for name in _DRAWS},
    )
    attrs = {
        "standtable_format_version": form.format_version,
        "standtable_version": version("standtable"),
        "seed": str(chains.seed),
        "mcmc": chains.mcmc.model_dump_json(),
        "converged": int(converged),
    }
    groups = {
        "posterior": form.derive(design, posterior),
        "sample_stats": statistics,
        "constant_data": design,
        "prediction_draws": _prediction_draws(chains, posterior, length),
    }
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def _prediction_draws(chains: Chains, posterior: xr.Dataset, length: int) -> xr.Dataset:
    design, iterations = chains.design, chains.prediction_iterations(length)
    chain, draw = np.meshgrid(posterior["chain"], iterations, indexing="ij")
    kept = posterior.isel(
        chain=xr.Variable("sample", chain.ravel()), draw=xr.Variable("sample", draw.ravel())
    )
    prediction = form_of(design).prediction_draws(design, kept, chains.read_large(length))
    identity = f"{chains.fingerprint} {length} {chain.shape}"
    prediction.attrs = {"fit_id": hashlib.sha256(identity.encode()).hexdigest()[:16]}
    return prediction
