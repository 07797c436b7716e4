"""The same model in NumPyro: `python -m benchmarks.totals_first.peers [agreement | speed]`.

Its fields are dense and whitened. It takes plots with trees, one visit to each, and equal classes.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr
from numpy.typing import NDArray
from numpyro.infer import MCMC, NUTS

from benchmarks import common
from benchmarks.agreement import HEADER, differences
from benchmarks.totals_first import dense
from benchmarks.totals_first.forests import design_of, made_up_forest
from standtable.models.posterior import label_draws
from standtable.models.totals_first.layout import Layout
from standtable.study.model_keys import Mcmc

numpyro.enable_x64()


def _normal(name: str, *shape: int, sd: float = 1) -> Any:
    return numpyro.sample(name, dist.Normal(0, sd).expand(shape))


def _terms(name: str, roots: list[NDArray], scales: Any) -> list[Any]:
    return [
        root @ _normal(f"{name}_z{term}", root.shape[1], scales.shape[1]) * scales[term]
        for term, root in enumerate(roots)
    ]


def totals_model(design: xr.Dataset) -> Callable[[], None]:
    terms = [term.name for term in Layout(design).terms][:-1]
    roots = dense.centred_roots(design, terms, design["total_weight"].values)
    y = ((design["root_total"] - design["root_mean"]) / design["root_sd"]).values
    count, patches = y.shape[1], design["patches"].values[:, None]

    def model() -> None:
        squares = numpyro.sample("squares", dist.Chi2(4).expand((count,)))
        patch = numpyro.deterministic("totals_patch", 0.01 + 0.35 * jnp.sqrt(squares))
        sizes = numpyro.sample("sizes", dist.HalfNormal().expand((len(terms), count)))
        scale = numpyro.deterministic(
            "totals_scale", sizes * dense.scale_priors(design, terms, patch)
        )
        f = sum(_terms("totals", roots, scale))
        numpyro.deterministic("totals_probes", f[design["probe_plot"].values])
        mean = _normal("totals_intercept", count, sd=2) + f
        mean += y[:, :2] @ jnp.triu(_normal("totals_slope", 2, count, sd=2), 1)
        numpyro.sample("y", dist.Normal(mean, patch / patches**0.5), obs=y)

    return model


def mix_model(design: xr.Dataset) -> Callable[[], None]:
    terms, basis = [term.name for term in Layout(design).terms], dense.intercept_basis(design)
    counts, exposure = (
        design[k].values.reshape(design.sizes["plot"], -1) for k in ("count", "exposure_ha")
    )
    blocks, block = np.unique(design["row_block"].values, return_inverse=True)
    rows, stems = design["row_loading"].values.reshape(len(block), -1), counts.sum(axis=1)
    roots = dense.centred_roots(design, terms, stems)
    patches = design["patches"].values[:, None]

    def model() -> None:
        prior = dist.HalfNormal(dense.MIX_SCALE)
        scale = numpyro.sample("mix_scale", prior.expand((len(terms), len(blocks))))[:, block]
        alpha = basis.free @ _normal("free", basis.free.shape[1])
        alpha += (
            numpyro.sample("mix_walk", prior) * basis.walk @ _normal("steps", basis.walk.shape[1])
        )
        patch = _normal("patch", len(counts), len(rows)) * scale[-1] / patches**0.5
        smooth = sum(_terms("mix", roots[:-1], scale)) - stems @ patch / stems.sum()
        numpyro.deterministic("mix_probes", smooth[design["probe_plot"].values])
        logits = (
            np.log(exposure) + numpyro.deterministic("mix_alpha", alpha) + (smooth + patch) @ rows
        )
        numpyro.factor("tallies", jnp.sum(counts * jax.nn.log_softmax(logits)))

    return model


def numpyro_posterior(
    design: xr.Dataset, warmup: int, draws: int, chains: int
) -> tuple[xr.Dataset, float]:
    """The draws under our names, and their CPU seconds with warm-up but without compiling."""
    found, seconds = {}, 0.0
    for model in (totals_model(design), mix_model(design)):
        sampler = MCMC(NUTS(model), num_warmup=warmup, num_samples=draws, progress_bar=False)
        runs = []
        for chain in range(chains):
            began = time.process_time()
            sampler.run(jax.random.key(chain))
            runs.append(jax.device_get(sampler.get_samples()))
            # Only the first chain compiles, so the others stand for it.
            seconds += (time.process_time() - began) * chains / (chains - 1) if chain else 0
        found |= {name: np.array([run[name] for run in runs]) for name in runs[0]}
    centres = {
        "totals_centre": 0 * found["totals_patch"],
        "mix_centre": found["mix_probes"][:, :, 0] * 0,
    }
    return label_draws(design, found | centres), seconds


def agreement(draws: int = 2000) -> list[tuple]:
    design = design_of(*made_up_forest(np.random.default_rng(1)))
    ours = common.timed_chains(design, Mcmc(chains=2, draws=draws))[0]
    return differences({"ours": ours, "NumPyro": numpyro_posterior(design, 400, draws, 2)[0]})


def speed() -> list[tuple]:
    """On Traunstein. Both samplers have two chains of our default lengths."""
    design, rows = common.design_of("traunstein"), []
    common.compile_sampler(design)
    runs = common.timed_chains(design, Mcmc(chains=2)), numpyro_posterior(design, 300, 600, 2)
    for name, (posterior, seconds) in zip(("ours", "NumPyro"), runs, strict=True):
        sizes = common.effective_sizes(posterior)
        rows.append((name, seconds, np.median(sizes) / seconds, sizes.min() / seconds))
    return [*rows, ("ours over NumPyro", *np.divide(rows[0][1:], rows[1][1:]))]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", nargs="*", default=["agreement", "speed"])
    asked = parser.parse_args().what
    if "agreement" in asked:
        common.print_table(HEADER, agreement())
    if "speed" in asked:
        columns = "Sampler", "CPU s", "Median effective draws a CPU s", "Worst"
        common.print_table(columns, speed())
