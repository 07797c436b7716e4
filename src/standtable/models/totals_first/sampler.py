"""The totals and the mix have separate posteriors, and an iteration takes a trajectory in each."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from standtable.models.totals_first.layout import Layout
from standtable.models.totals_first.mix import Mix
from standtable.models.totals_first.totals import Totals
from standtable.sampling import tuning
from standtable.sampling.hamiltonian import Point, Transition, hamiltonian_step
from standtable.sampling.tuning import State

if TYPE_CHECKING:
    import xarray as xr

PATH_LENGTHS = {"totals": 2.0, "mix": 2.5}
_MOST_STEPS = 200
_STAND_IN = "stand_in_"


class PartSampler:
    """Warm-up tunes the step, the leading coordinates' scales, and the normal stand-in."""

    def __init__(self, part: Totals | Mix, warmup: int, path_length: float) -> None:
        self.part, self._warmup, self._path_length = part, warmup, path_length
        self._window_ends = tuning.window_ends(warmup)
        self._density: tuple[NDArray, Callable[[NDArray], Point]] | None = None
        self._point: Point | None = None

    def start(self, random: np.random.Generator) -> State:
        leading, typical = self.part.start(random)
        state: State = {"scales": np.full(len(leading), 0.3)}
        self._approximate(state, typical, leading, None, random)
        tuning.restart_step(state, 0.05)
        return state

    def step(
        self, state: State, iteration: int, random: np.random.Generator
    ) -> tuple[Transition, int]:
        density, step = self._density_of(state), float(state["step"])
        if self._point is None or self._point.position is not state["position"]:
            self._point = density(state["position"])
        steps = min(math.ceil(self._path_length * random.uniform(0.5, 1.5) / step), _MOST_STEPS)
        # Varied steps keep a chain moving where the posterior is steeper than it was in warm-up.
        step *= 1.2 - 0.9 * random.random() ** 2
        moved = hamiltonian_step(density, self._point, state["scales"], step, steps, random)
        self._point, state["position"] = moved.point, moved.point.position
        if iteration < self._warmup:
            self._tune(state, iteration + 1, moved, random)
        return moved, steps

    def _tune(
        self, state: State, done: int, moved: Transition, random: np.random.Generator
    ) -> None:
        part, point = self.part, moved.point
        leading, gradient = point.position[: part.leading], point.gradient[: part.leading]
        tuning.adapt_step(state, moved.acceptance)
        tuning.add_to_window(
            state,
            # A scale's sign means nothing, so its spread is that of its size.
            position=np.where(part.signed, np.abs(leading), leading),
            position_squared=leading**2,
            gradient=np.where(part.signed, 0, gradient),
            gradient_squared=gradient**2,
            **part.typical(point),
        )
        if done == self._warmup:
            tuning.close_window(state)
            state["step"] = np.array(tuning.settled_step(state))
        elif done in self._window_ends:
            means = tuning.close_window(state)
            state["scales"] = tuning.balanced_scales(means, state["scales"])
            tuning.restart_step(state, tuning.settled_step(state))
            # The last window only measures the scales, in coordinates that then stay.
            if done in self._window_ends[:-1]:
                self._approximate(state, means, leading, point.worked_out, random)

    def _approximate(
        self,
        state: State,
        typical: Mapping[str, NDArray],
        leading: NDArray,
        found: Any,
        random: np.random.Generator,
    ) -> None:
        approximation = self.part.approximate(typical)
        state.update({_STAND_IN + name: value for name, value in approximation.items()})
        state["position"] = self.part.position(approximation, leading, found, random)

    def _density_of(self, state: State) -> Callable[[NDArray], Point]:
        projection = state[f"{_STAND_IN}projection"]
        if self._density is None or self._density[0] is not projection:
            self._density = projection, self.part.density(_named(state, _STAND_IN))
        return self._density[1]


class TotalsFirstSampler:
    def __init__(self, design: "xr.Dataset", warmup: int) -> None:
        self._layout, self._probes = Layout(design), design["probe_plot"].values
        parts: dict[str, Totals | Mix] = {"totals": Totals(design, self._layout)}
        if design.sizes["row"]:  # One group in one class has no mix.
            parts["mix"] = Mix(design, self._layout)
        self._samplers = {
            name: PartSampler(part, warmup, PATH_LENGTHS[name]) for name, part in parts.items()
        }

    def start(self, random: np.random.Generator) -> State:
        return {
            f"{name}_{key}": value
            for name, sampler in self._samplers.items()
            for key, value in sampler.start(random).items()
        }

    def step(self, state: State, iteration: int, random: np.random.Generator) -> dict[str, Any]:
        draw: dict[str, Any] = {"diverging": False, "acceptance_rate": 1.0, "n_steps": 0}
        for name, sampler in self._samplers.items():
            own = _named(state, f"{name}_")
            for key in own:
                del state[f"{name}_{key}"]
            moved, steps = sampler.step(own, iteration, random)
            state.update({f"{name}_{key}": value for key, value in own.items()})
            drawn = self._drawn(sampler.part, moved.point)
            draw |= {f"{name}_{key}": value for key, value in drawn.items()}
            draw["diverging"] |= moved.diverged
            draw["acceptance_rate"] = min(draw["acceptance_rate"], moved.acceptance)
            draw["n_steps"] += steps
        return draw

    def _drawn(self, part: Totals | Mix, point: Point) -> dict[str, NDArray]:
        """`probes` is f without the patch, at the places that the gate reads."""
        found, drawn, terms = point.worked_out, part.parameters(point.position), part.terms
        probes = found.f[self._probes]
        if isinstance(part, Mix):
            patches = slice(-len(self._layout.of_kind("patch")), None)
            nodes, factors = (
                terms.nodes[self._probes, patches],
                terms.factors[self._probes, patches],
            )
            probes = probes - (factors[..., None] * found.coefficients[nodes]).sum(axis=1)
            drawn |= {"alpha": found.alpha, "walk": np.abs(drawn["walk"])}
        return drawn | {
            "scale": np.abs(drawn["scale"]),
            "probes": probes,
            "centre": found.mean,
            "coefficients": found.coefficients,
        }


def _named(state: Mapping[str, NDArray], prefix: str) -> dict[str, NDArray]:
    return {name[len(prefix) :]: value for name, value in state.items() if name.startswith(prefix)}
