"""Warm-up's estimates: a step size, and averages over windows that grow."""

import math
from collections.abc import MutableMapping

import numpy as np
from numpy.typing import NDArray

State = MutableMapping[str, NDArray]

_TARGET_ACCEPTANCE = 0.8
_WINDOW_ENDS = (0.04, 0.1, 0.2, 0.4, 0.8)


def window_ends(warmup: int) -> list[int]:
    return sorted({max(8, round(share * warmup)) for share in _WINDOW_ENDS})


def restart_step(state: State, step: float) -> None:
    state["step"] = np.array(step)
    # The iterations so far, the mean shortfall in acceptance, the averaged log step, its anchor.
    state["averaging"] = np.array([0, 0, math.log(step), math.log(2 * step)])


def adapt_step(state: State, acceptance: float) -> None:
    """Nesterov's dual averaging, as in Hoffman and Gelman (2014), with less swing than theirs."""
    count, shortfall, averaged, anchor = state["averaging"]
    count += 1
    shortfall += (_TARGET_ACCEPTANCE - acceptance - shortfall) / (count + 10)
    log_step = min(anchor - math.sqrt(count) / 0.15 * shortfall, 0.5)
    averaged += (log_step - averaged) * count**-0.75
    state["step"] = np.array(math.exp(log_step))
    state["averaging"] = np.array([count, shortfall, averaged, anchor])


def settled_step(state: State) -> float:
    return math.exp(state["averaging"][2])


def add_to_window(state: State, **values: NDArray | float) -> None:
    for name, value in {"count": 1.0, **values}.items():
        state[f"window_{name}"] = np.asarray(state.get(f"window_{name}", 0.0) + value)


def close_window(state: State) -> dict[str, NDArray]:
    """The window's means, and its `count`. The next window starts empty."""
    names = [name for name in state if name.startswith("window_")]
    sums = {name.removeprefix("window_"): state.pop(name) for name in names}
    return {name: total / sums["count"] for name, total in sums.items()} | {"count": sums["count"]}


def balanced_scales(means: dict[str, NDArray], previous: NDArray) -> NDArray:
    """(var x / var gradient)^¼: between a coordinate's marginal and its conditional spread."""
    spread = means["position_squared"] - means["position"] ** 2
    steepness = means["gradient_squared"] - means["gradient"] ** 2
    known = (previous > 0) & (spread > 1e-12) & (steepness > 1e-12)
    weight = means["count"] / (means["count"] + 5)
    scales = previous.copy()
    scales[known] **= 1 - weight
    scales[known] *= (spread[known] / steepness[known]) ** (weight / 4)
    return scales
