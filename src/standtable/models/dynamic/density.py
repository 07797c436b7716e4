"""The log posterior of the paper's equation (2) at a position, up to a constant."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from standtable.kernels.compiling import kernel
from standtable.kernels.small_matrices import dot
from standtable.models.dynamic.arrays import FREE, ModelArrays, Parameters
from standtable.models.dynamic.coordinates import Decoupling, split, to_parameters
from standtable.models.dynamic.likelihood import class_log_likelihoods
from standtable.models.dynamic.priors import beta_log_prior, loading_log_prior


class Evaluated(NamedTuple):
    log_density: float
    position: NDArray[np.float64]
    parameters: Parameters
    log_rate: NDArray[np.float64]  # (q, m, n)


def evaluate(
    arrays: ModelArrays, decoupling: Decoupling, position: NDArray, dispersion: NDArray
) -> Evaluated:
    parameters, log_rate = to_parameters(arrays, decoupling, position, dispersion)
    value = class_log_likelihoods(arrays.data, dispersion, log_rate).sum()
    return Evaluated(
        value + _log_prior(arrays, position, parameters), position, parameters, log_rate
    )


@kernel
def _log_prior(arrays: ModelArrays, position: NDArray, parameters: Parameters) -> float:
    """With the Jacobians of the coordinates."""
    at = split(arrays, position)
    total = beta_log_prior(arrays.beta_prior, parameters.beta, parameters.beta[:0])
    total -= 0.5 * dot(at.z.reshape(-1), at.z.reshape(-1))
    total -= 0.5 * dot(at.scores.reshape(-1), at.scores.reshape(-1))
    for log_cv in at.log_cv:  # Half-normal
        total += log_cv - 0.5 * (np.exp(log_cv) / arrays.plot_effect_scale) ** 2
    for logit in at.decay_logit:  # φ is uniform.
        total -= abs(logit) + 2 * np.log1p(np.exp(-abs(logit)))
    for j in range(len(at.e) if arrays.fields_per_class else 0):
        total += loading_log_prior(arrays.loading_prior, parameters.loadings[j])
        for group in range(at.e.shape[1] if arrays.loading_prior.kind != FREE else 0):
            total -= np.log1p(np.exp(-at.e[j, group, group]))
    return total
