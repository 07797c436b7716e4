"""One Hamiltonian trajectory. It knows of the model only its log density."""

import numpy as np
from numpy.typing import NDArray

from standtable.files.compiling import kernel
from standtable.model.coordinates import Decoupling
from standtable.model.density import log_density
from standtable.model.parts import Parts

DIVERGENT_ENERGY = 1000.0


@kernel
def trajectory(
    parts: Parts,
    decoupling: Decoupling,
    dispersion: NDArray,
    start: NDArray,
    step_sizes: NDArray,
    steps: int,
    random: np.random.Generator,
) -> tuple[NDArray, NDArray, float]:
    """Leapfrog from `start`, with a unit mass and a step size for each coordinate.

    Returns the end, the gradient at the start, and the rise in energy.
    """
    position, gradient, momentum = start.copy(), np.empty(len(start)), np.zeros(len(start))
    rise = log_density(parts, decoupling, dispersion, position, gradient, len(start) > 0)
    first_gradient = gradient.copy()
    for i in range(len(start)):
        if step_sizes[i]:
            momentum[i] = random.standard_normal()
            rise -= 0.5 * momentum[i] ** 2
    for step in range(steps):
        kick = 1.0 if step else 0.5
        for i in range(len(start)):
            momentum[i] += kick * step_sizes[i] * gradient[i]
            position[i] += step_sizes[i] * momentum[i]
        value = log_density(parts, decoupling, dispersion, position, gradient, step == steps - 1)
        if not np.isfinite(value):
            return position, first_gradient, np.inf
    for i in range(len(start)):
        rise += 0.5 * (momentum[i] + 0.5 * step_sizes[i] * gradient[i]) ** 2
    return position, first_gradient, rise - value if np.isfinite(rise) else np.inf
