"""The log posterior in plain NumPy, up to a constant. The tests hold the kernels to it.

It is for reading, and for small designs: its spatial terms are the exact processes, which the
kernels' are only where every site has all the others as neighbours.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import stats

from standtable.models.totals_first.model import composition, link, priors
from standtable.models.totals_first.model.nugget import Nugget
from standtable.models.totals_first.model.terms import Layout, NodeTerm


def totals_log_density(
    design: xr.Dataset, parameters: Mapping[str, NDArray], coefficients: NDArray
) -> float:
    """`parameters` has `scale` (term, total), and each of `priors.total_priors` (total)."""
    layout, sizes = Layout(design), priors.priors_of(design)
    each = [(prior, parameters[name]) for name, prior in priors.total_priors(sizes).items()]
    of_scales = (priors.total_scale_prior(sizes, term) for term in layout.smooth)
    each += zip(of_scales, parameters["scale"], strict=True)
    total = sum(priors.log_prior(prior, value, parameters).sum() for prior, value in each)
    f, log_prior = _field(layout, parameters["scale"], coefficients, design["total_weight"].values)

    known, censored = design["known"].values, design["censored"].values
    y = link.observed_y(design) - parameters["crown_weight"] * layout.canopy.total_offsets
    nuggets = link.less_earlier_totals(y, link.slopes_of(parameters))
    nuggets = nuggets - parameters["intercept"] - f
    given_last = stats.norm(*Nugget.among(parameters).given_last_visit(layout, nuggets, known))
    total += given_last.logpdf(nuggets)[known].sum() + given_last.logcdf(nuggets)[censored].sum()
    return float(total + log_prior)


def composition_log_density(
    design: xr.Dataset, parameters: Mapping[str, NDArray], coefficients: NDArray
) -> float:
    """`parameters` has `scale` (term, block), the scale `walk`, and `alpha` (group · class)."""
    layout, walk, alpha = Layout(design), parameters["walk"], parameters["alpha"]
    scale_prior = priors.composition_scale_prior(priors.priors_of(design), layout.terms)
    by_block = np.pad(parameters["scale"], ((0, 1), (0, 0)))
    by_block[-1, 0] = walk
    total = scale_prior.log_density(by_block).sum()
    once = composition.tallies(layout)[1]
    prior = composition.intercept_prior(design, once.sum())
    precision = prior.fixed + prior.walk / walk**2
    total -= (alpha - prior.offset) @ precision @ (alpha - prior.offset) / 2
    total -= prior.steps * np.log(abs(walk))
    scales = parameters["scale"][:, composition.block_numbers(design)]
    f, log_prior = _field(layout, scales, coefficients, once.sum(axis=0))

    loadings = composition.loadings_of(design)
    logits = composition.offsets(layout) + alpha[:, None] + loadings.T @ f.T
    log_shares = logits - np.logaddexp.reduce(logits)
    total += np.sum(once * log_shares)
    for (first, second), slope, precision in zip(*composition.changes(layout), strict=True):
        change = f[second] - f[first]
        total += slope @ change - change @ precision @ change / 2
    return float(total + log_prior)


def _field(
    layout: Layout, scales: NDArray, coefficients: NDArray, weights: NDArray
) -> tuple[NDArray, float]:
    """f (plot, field), less its mean under `weights`; and its coefficients' log prior."""
    log_prior = 0.0
    for term, scale in zip(layout.terms, scales, strict=False):
        correlation = term.node_correlation() if isinstance(term, NodeTerm) else np.eye(term.size)
        standard = np.linalg.solve(np.linalg.cholesky(correlation), coefficients[term.at] / scale)
        log_prior -= np.sum(standard**2) / 2 + term.size * np.log(np.abs(scale)).sum()
    f = layout.sum_at_plots(coefficients)
    return f - np.average(f, 0, weights), log_prior
