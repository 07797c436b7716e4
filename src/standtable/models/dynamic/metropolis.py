"""The paper's own sampler: adaptive Metropolis-within-Gibbs, with dense covariances."""

import math
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from standtable.models.correlation import POLYNOMIAL, decay_bounds
from standtable.models.design import site_coordinates
from standtable.models.dynamic import metropolis_updates as updates
from standtable.models.dynamic.arrays import FLAT
from standtable.models.dynamic.assembly import assemble
from standtable.models.dynamic.laplace import free_beta, nonspatial_fit
from standtable.sampling.tuning import State
from standtable.study.model_keys import Mcmc, Model, Priors

_BATCH = 50
_TARGET_ACCEPTANCE = 0.44
_BLOCKS = ("beta", "roots", "process", "w")


class MetropolisSampler:
    def __init__(self, design: xr.Dataset, mcmc: Mcmc) -> None:
        model = Model.model_validate_json(design.attrs["model"])
        range_m = Priors.model_validate_json(design.attrs["priors"]).range_m
        self._arrays, self._mcmc = assemble(design, tabulated=False), mcmc
        q, m, _ = self._arrays.data.counts.shape
        sites = site_coordinates(design)[: None if model.spatial else 0]
        self._dense = updates.Dense(
            cdist(sites, sites),
            self._arrays.process.plot_site,
            POLYNOMIAL[model.correlation],
            decay_bounds(model.correlation, range_m or (1, 2)),
            np.empty((m, q, len(sites), len(sites))),
            np.empty((m, q * len(sites), q * len(sites))),
        )
        self._factorised_for: object = None

    def start(self, random: np.random.Generator) -> State:
        """β near its non-spatial fit, and the rest from wide ranges, with w drawn to suit them."""
        arrays, dense, free = self._arrays, self._dense, free_beta(self._arrays)
        (m, q, sites, _), p = dense.correlations.shape, free.shape[2]
        beta = nonspatial_fit(arrays).centre.reshape(free.shape)
        lowest, highest = np.log(dense.decay_bounds)
        state: State = {
            "beta": (beta + 0.2 * random.standard_normal(free.shape)) * free,
            "roots": np.eye(p)
            * random.uniform(0.05, 0.5, (len(arrays.beta_prior.block_widths), p, 1)),
            "loadings": np.eye(q) * random.uniform(0.04, 0.3, (m, q, 1)),
            "decay": np.exp(random.uniform(lowest, highest, (m, q))),
            "w": np.zeros((m, q, sites)),
        }
        if sites:
            updates.refactorise(dense, state["loadings"], state["decay"])
            self._factorised_for = state["loadings"]
            u = dense.factors @ random.standard_normal((m, q * sites, 1))
            state["w"] = np.cumsum(u, axis=0).reshape(m, q, sites)
        shapes = free.shape, state["roots"].shape, (m, q, q + 1), (m,)
        for block, shape in zip(_BLOCKS, shapes, strict=True):
            first = self._mcmc.first_field_step if block == "w" else self._mcmc.first_step
            state[f"{block}_steps"] = np.full(shape, float(first))
            state[f"{block}_accepted"] = np.zeros(shape)
        return state

    def step(self, state: State, iteration: int, random: np.random.Generator) -> dict[str, Any]:
        arrays, dense = self._arrays, self._dense
        data, prior = arrays.data, arrays.beta_prior
        beta, roots, loadings, decay, w = (
            state[k] for k in ("beta", "roots", "loadings", "decay", "w")
        )
        tuned = {block: (state[f"{block}_steps"], state[f"{block}_accepted"]) for block in _BLOCKS}
        log_rate = beta[:, 1:] @ data.x
        draw = {"beta": beta}
        if arrays.fields_per_class:
            if self._factorised_for is not loadings:
                updates.refactorise(dense, loadings, decay)
                self._factorised_for = loadings
            log_rate += w[..., dense.plot_site].swapaxes(0, 1)
            updates.update_fields(data, dense, w, log_rate, *tuned["w"], random)
            updates.update_process(
                dense, arrays.loading_prior, loadings, decay, w, *tuned["process"], random
            )
            fields = np.linalg.inv(loadings) @ np.diff(w, axis=0, prepend=0)[..., dense.plot_site]
            draw |= {
                "loadings": loadings,
                "decay": decay.ravel(),
                "fields": fields.reshape(decay.size, -1),
            }
        updates.update_beta(data, prior, beta, roots, log_rate, *tuned["beta"], random)
        if prior.kind != FLAT:
            updates.update_roots(prior, beta, roots, *tuned["roots"], random)
            draw["precisions"] = np.linalg.inv(roots @ roots.swapaxes(1, 2))

        batch, within = divmod(iteration + 1, _BATCH)
        if within == 0:
            change = min(0.01, 1 / math.sqrt(batch))
            for steps, accepted in tuned.values():
                steps *= np.exp(change * np.sign(accepted / _BATCH - _TARGET_ACCEPTANCE))
                accepted[:] = 0
        return draw
