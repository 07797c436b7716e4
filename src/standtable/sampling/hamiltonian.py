"""Hamiltonian steps on a density whose last coordinates have a standard normal prior.

That prior is integrated exactly, as a rotation, so that only the rest of the density limits the
step (Shahbaba and others 2014). The leading coordinates each have a scale, which warm-up tunes.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from standtable.kernels.compiling import kernel

DIVERGENT_ENERGY = 1000.0


class Point(NamedTuple):
    position: NDArray[np.float64]
    log_density: float
    """Without the standard normal prior, as is the gradient."""
    gradient: NDArray[np.float64]
    worked_out: Any
    """Whatever else the density found on its way."""


class Transition(NamedTuple):
    point: Point
    acceptance: float
    diverged: bool


def hamiltonian_step(
    density: Callable[[NDArray], Point],
    start: Point,
    scales: NDArray,
    step: float,
    steps: int,
    random: np.random.Generator,
) -> Transition:
    """One trajectory, accepted or refused. `scales` are those of the leading coordinates."""
    momentum, point = random.standard_normal(len(start.position)), start
    rise = -_energy(start, momentum, len(scales))
    for taken in range(steps):
        _push(momentum, point.gradient, scales, step if taken else step / 2)
        point = density(_drift(point.position, momentum, scales, step))
        if not math.isfinite(point.log_density):
            break
    _push(momentum, point.gradient, scales, step / 2)
    rise += _energy(point, momentum, len(scales))
    rise = rise if math.isfinite(rise) else math.inf
    acceptance = math.exp(min(0.0, -rise))
    accepted = point if random.random() < acceptance else start
    return Transition(accepted, acceptance, rise > DIVERGENT_ENERGY)


def _energy(point: Point, momentum: NDArray, leading: int) -> float:
    normal = point.position[leading:]
    with np.errstate(over="ignore", invalid="ignore"):
        return float(momentum @ momentum + normal @ normal) / 2 - point.log_density


@kernel
def _push(momentum: NDArray, gradient: NDArray, scales: NDArray, time: float) -> None:
    for i in range(len(scales)):
        momentum[i] += time * scales[i] * gradient[i]
    rest, pull = momentum[len(scales) :], gradient[len(scales) :]
    for i in range(len(rest)):
        rest[i] += time * pull[i]


@kernel
def _drift(position: NDArray, momentum: NDArray, scales: NDArray, time: float) -> NDArray:
    moved, leading = np.empty(len(position)), len(scales)
    for i in range(leading):
        moved[i] = position[i] + time * scales[i] * momentum[i]
    before, after, speed = position[leading:], moved[leading:], momentum[leading:]
    cosine, sine = math.cos(time), math.sin(time)
    for i in range(len(after)):
        after[i] = cosine * before[i] + sine * speed[i]
        speed[i] = cosine * speed[i] - sine * before[i]
    return moved
