"""All the moves of the fields, in the order that an iteration makes them."""

import numpy as np
from numpy.typing import NDArray

from standtable.model.coordinates import Decoupling
from standtable.model.likelihood import class_log_likelihoods
from standtable.model.parts import Parameters, Parts
from standtable.sampling.moves.centred import rescale, shear
from standtable.sampling.moves.current import Current, Fitted
from standtable.sampling.moves.exchange import swap, turn


def sweep(parts, decoupling, parameters, z, log_rate, precisions, random, plan):
    fitted = Fitted(
        parameters.beta,
        log_rate,
        class_log_likelihoods(parts.data, parameters.dispersion, log_rate),
    )
    current = Current(parameters, z, precisions, fitted, Fitted(*map(np.empty_like, fitted)))
    for _ in range(plan[0]):
        for _ in range(plan[1]):
            rescale(parts.process, parts.loading_prior, current, random)
        if parts.fields_per_class > 1 and plan[2]:
            shear(parts.process, parts.loading_prior, current, random)
        for gap in range(1, plan[3] + 1):
            swap(parts, decoupling, current, gap, random)
        for gap in range(1, plan[4] + 1):
            for parity in range(2):
                turn(parts, decoupling, current, gap, parity, random)
