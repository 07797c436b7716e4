"""Hamiltonian steps on a density whose last coordinates are about normal.

A position has three stretches. In the first, each coordinate has a scale of its own. The second
has a dense one. In the third, independent normals are integrated exactly, as a rotation, so
that only the departure from it limits the step (Shahbaba and others 2014).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from standtable.kernels.compiling import kernel

DIVERGENT_ENERGY = 1000.0
_NUDGE, _LEAST_CURVATURE = 1e-5, 0.03


class Point(NamedTuple):
    position: NDArray[np.float64]
    log_density: float
    gradient: NDArray[np.float64]
    worked_out: Any
    """Whatever else the density found on its way."""


Density = Callable[[NDArray], Point]


class Metric(NamedTuple):
    scales: NDArray[np.float64]
    """Of every coordinate, though the second stretch's are not used."""
    centres: NDArray[np.float64]
    """Of every coordinate, though only the third stretch's are used."""
    first: int
    """The first stretch's length."""
    root: NDArray[np.float32]
    """The second stretch's covariance is about root'·root."""


class Transition(NamedTuple):
    point: Point
    acceptance: float
    diverged: bool


def hamiltonian_step(
    density: Density,
    start: Point,
    metric: Metric,
    step: float,
    steps: int,
    random: np.random.Generator,
) -> Transition:
    """One trajectory, accepted or refused."""
    momentum, point = random.standard_normal(len(start.position)), start
    rise = start.log_density - float(momentum @ momentum) / 2
    for taken in range(steps):
        push = step if taken else step / 2
        point = density(_leap(point.position, momentum, point.gradient, *metric, push, step))
        if not math.isfinite(point.log_density):
            break
    _leap(point.position, momentum, point.gradient, *metric, step / 2, 0.0)
    with np.errstate(over="ignore", invalid="ignore"):
        rise += float(momentum @ momentum) / 2 - point.log_density
    rise = rise if math.isfinite(rise) else math.inf
    acceptance = math.exp(min(0.0, -rise))
    accepted = point if random.random() < acceptance else start
    return Transition(accepted, acceptance, rise > DIVERGENT_ENERGY)


def curvature(density: Density, point: Point, stretch: slice) -> NDArray[np.float64]:
    """Minus the log density's second derivatives among those coordinates."""
    rows = []
    for coordinate in range(stretch.start, stretch.stop):
        nudged = point.position.copy()
        nudged[coordinate] += _NUDGE
        rows.append((point.gradient - density(nudged).gradient)[stretch] / _NUDGE)
    return np.nan_to_num(np.array(rows) + np.array(rows).T) / 2


def inverse_root(curvatures: NDArray) -> NDArray[np.float32]:
    """Alone, no coordinate is taken to be wider than a standard normal: a density that is flat up
    to a wall shows no curvature at most points."""
    sizes, axes = np.linalg.eigh(curvatures + np.diag(np.maximum(1 - np.diag(curvatures), 0)))
    root = axes / np.sqrt(np.maximum(np.abs(sizes), _LEAST_CURVATURE))
    return np.ascontiguousarray(root.T, np.float32)


@kernel
def _leap(
    position: NDArray,
    momentum: NDArray,
    gradient: NDArray,
    scales: NDArray,
    centres: NDArray,
    second: int,
    root: NDArray,
    push: float,
    drift: float,
) -> NDArray:
    """Push `momentum` for one time, and return where it takes the position in another."""
    moved, third = np.empty(len(position)), second + len(root)
    for i in range(second):
        momentum[i] += push * scales[i] * gradient[i]
        moved[i] = position[i] + drift * scales[i] * momentum[i]
    before, after, pull = position[second:third], moved[second:third], gradient[second:third]
    for i in range(len(after)):
        after[i] = before[i]
    for axis in range(len(root)):
        along, total = root[axis], 0.0
        for i in range(len(after)):
            total += along[i] * pull[i]
        momentum[second + axis] += push * total
        distance = drift * momentum[second + axis]
        for i in range(len(after)):
            after[i] += distance * along[i]
    before, after, pull, speed = position[third:], moved[third:], gradient[third:], momentum[third:]
    cosine, sine, spread, centre = math.cos(drift), math.sin(drift), scales[third:], centres[third:]
    for i in range(len(after)):
        score = (before[i] - centre[i]) / spread[i]
        pushed = speed[i] + push * (spread[i] * pull[i] + score)
        after[i] = centre[i] + spread[i] * (cosine * score + sine * pushed)
        speed[i] = cosine * pushed - sine * score
    return moved
