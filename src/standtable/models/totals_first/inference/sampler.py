"""The totals and the composition have separate posteriors. An iteration moves in each."""

import math
from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from standtable.models.totals_first.inference.composition import Composition
from standtable.models.totals_first.inference.exchange import (
    FEWEST_VISITS,
    CompositionExchange,
    Exchange,
    TotalsExchange,
)
from standtable.models.totals_first.inference.pure_stands import PureStands
from standtable.models.totals_first.inference.reparameterisation import once_for_each
from standtable.models.totals_first.inference.totals import Totals
from standtable.models.totals_first.model.terms import Layout, Stand
from standtable.sampling import tuning
from standtable.sampling.hamiltonian import (
    Density,
    Metric,
    Point,
    Transition,
    curvature,
    hamiltonian_step,
    inverse_root,
)
from standtable.sampling.tuning import State

if TYPE_CHECKING:
    import xarray as xr

# A trajectory is long enough for the slowest leading coordinate to forget this much of its start.
_FORGOTTEN, _SHORTEST_PATH, _LONGEST_PATH = 0.4, 2.5, 12.0
# A chain that has to be long has slow directions that warm-up missed. Longer paths suit those.
_DRAWS_TO_STRETCH, _MOST_STRETCH = 500, 4
# With many plots a scale moves only as far as fresh momentum lets its values follow, and a longer
# path adds nothing.
_MANY_VISITS, _LONGEST_AMONG_MANY = 1000, 2.8
# The first surrogates are guesses, under which long trajectories cost more than they teach.
_MOST_STEPS, _MOST_FIRST_STEPS = 200, 30
_DENSE_DIRECTIONS, _MOST_DENSE, _CURVATURES = 16, 400, 4
_TURNS_TAKEN = 0.45
_SURROGATE = "surrogate_"


class PartSampler:
    """Warm-up tunes the step, the path's length, the scales' own scales, and the normal surrogate.

    The surrogate treats all plots alike, and they differ in what they tell. So the intercepts and
    the best known of the directions e also share a dense metric, from the posterior's curvature.
    """

    def __init__(
        self,
        part: Totals | Composition,
        warmup: int,
        exchange: Exchange | None,
        pure_stands: PureStands | None = None,
    ) -> None:
        self.part, self._warmup = part, warmup
        self._exchange, self._pure_stands = exchange, pure_stands
        is_large = exchange and len(part.terms.nodes) >= _MANY_VISITS
        self._longest_path = _LONGEST_AMONG_MANY if is_large else _LONGEST_PATH
        self._window_ends = ends = tuning.window_ends(warmup)
        last_window = np.linspace(ends[max(len(ends) - 2, 0)], ends[-1], _CURVATURES + 1)
        self._curved_at = set(last_window[1:].round().astype(int).tolist())
        self._density = once_for_each(part.density)
        self._point: Point | None = None

    def start(self, random: np.random.Generator) -> State:
        leading, typical = self.part.start(random)
        state: State = {"path": np.array(_SHORTEST_PATH)}
        if self._exchange:
            state["turns"] = np.full((len(self._exchange.pairs), self._exchange.blocks), 0.3)
        self._approximate(state, typical, leading, None, random)
        tuning.restart_step(state, 0.05)
        return state

    def step(
        self, state: State, iteration: int, random: np.random.Generator
    ) -> tuple[Transition, int]:
        (density, point), step = self._at(state), float(state["step"])
        stretch = min(max((iteration - self._warmup) / _DRAWS_TO_STRETCH, 1), _MOST_STRETCH)
        path = min(state["path"] * stretch, self._longest_path)
        most = _MOST_FIRST_STEPS if iteration < self._warmup / 10 else _MOST_STEPS
        pairs = min(math.ceil(path * random.uniform(0.5, 1.5) / step / 2), most // 2)
        # Varied steps keep a chain moving where the posterior is steeper than it was in warm-up.
        step *= 1.2 - 0.9 * random.random() ** 2
        metric = Metric(state["scales"], state["centres"], self._dense(state), state["root"])
        start = self._exchanged(state, point, iteration, random)
        if self._pure_stands and (found := self._pure_stands.move(start, random)):
            start = self._placed(state, start.position[: self.part.leading], found, random)
        moved = hamiltonian_step(density, start, metric, step, pairs, random)
        self._point, state["position"] = moved.point, moved.point.position
        if iteration < self._warmup:
            self._tune(state, iteration + 1, point, moved, random)
        return moved, 2 * pairs

    def _exchanged(
        self, state: State, point: Point, iteration: int, random: np.random.Generator
    ) -> Point:
        if not self._exchange or iteration % self._exchange.every:
            return point
        approximation, turns = _named(state, _SURROGATE), state["turns"]
        leading, found, acceptance = self._exchange.move(approximation, point, turns, random)
        if iteration < self._warmup:
            gain = min(1, 10 / (iteration + 1) ** 0.75)
            state["turns"] = np.minimum(turns * np.exp(gain * (acceptance - _TURNS_TAKEN)), 1)
        return self._placed(state, leading, found, random)

    def _placed(
        self, state: State, leading: NDArray, found: Any, random: np.random.Generator
    ) -> Point:
        state["position"] = self.part.position(_named(state, _SURROGATE), leading, found, random)
        return self._at(state)[1]

    def _tune(
        self, state: State, done: int, start: Point, moved: Transition, random: np.random.Generator
    ) -> None:
        part, point = self.part, moved.point
        # A scale's sign means nothing, so its spread is that of its size.
        signed, gradient = (
            np.pad(part.signed, (0, len(point.position) - len(part.signed))),
            point.gradient,
        )
        before, after = (
            np.where(signed, np.abs(own.position), own.position) for own in (start, point)
        )
        tuning.adapt_step(state, moved.acceptance)
        tuning.add_to_window(
            state,
            position=after,
            position_squared=after**2,
            jump_squared=(after - before) ** 2,
            gradient=np.where(signed, 0, gradient),
            gradient_squared=gradient**2,
            **part.typical(point),
        )
        if done in self._curved_at:
            tuning.add_to_window(state, curvature=self._curvature(state), curvatures=1, count=0)
        if done == self._warmup:
            tuning.close_window(state)
            state["step"] = np.array(tuning.settled_step(state))
        elif done in self._window_ends:
            means = tuning.close_window(state)
            self._rescale(state, means)
            tuning.restart_step(state, tuning.settled_step(state))
            # The last window only measures, in coordinates that then stay.
            if done == self._window_ends[-1]:
                state["root"] = inverse_root(means["curvature"] / float(means["curvatures"]))
                state["path"] = np.array(_needed_path(means, part.leading))
            else:
                leading = point.position[: part.leading]
                self._approximate(state, means, leading, point.intermediates, random)

    def _rescale(self, state: State, means: dict[str, NDArray]) -> None:
        """ξ and e stay standard normal, unless the window plainly shows them to be narrower."""
        steepness = means["gradient_squared"] - means["gradient"] ** 2
        narrow = steepness > 1 + 6 / np.sqrt(means["count"])
        narrow[: self.part.leading] = True
        scales, dtype = tuning.balanced_scales(means, state["scales"]), state["position"].dtype
        state["scales"] = np.where(narrow, scales, 1).astype(dtype)
        state["centres"] = np.where(narrow, means["position"], 0).astype(dtype)

    def _approximate(
        self,
        state: State,
        typical: Mapping[str, NDArray],
        leading: NDArray,
        found: Any,
        random: np.random.Generator,
    ) -> None:
        approximation = self.part.approximate(typical)
        state.update({_SURROGATE + name: value for name, value in approximation.items()})
        state["position"] = self.part.position(approximation, leading, found, random)
        state["root"] = inverse_root(self._curvature(state))
        first = np.arange(len(self.part.signed))
        if "scales" not in state:
            steepness = np.abs(np.diag(curvature(*self._at(state), first)))
            state["scales"] = np.minimum(3 / np.sqrt(steepness + 1), 0.3)
        if len(state["scales"]) != len(position := state["position"]):
            scales = np.r_[state["scales"][first], np.ones(len(position) - len(first))]
            state["scales"] = scales.astype(position.dtype)
            state["centres"] = np.zeros_like(position)

    def _curvature(self, state: State) -> NDArray:
        return curvature(*self._at(state), self._dense(state))

    def _dense(self, state: State) -> NDArray[np.uint32]:
        part, first = self.part, len(self.part.signed)
        room = max(_MOST_DENSE - (part.leading - first), 0) // part.fields
        directions = min(room, _DENSE_DIRECTIONS, len(state[f"{_SURROGATE}projection"]))
        return _dense_coordinates(first, part.leading, directions, part.fields, part.lanes)

    def _at(self, state: State) -> tuple[Density, Point]:
        density = self._density(_named(state, _SURROGATE))
        if self._point is None or self._point.position is not state["position"]:
            self._point = density(state["position"])
        return density, self._point


@cache
def _dense_coordinates(
    first: int, leading: int, directions: int, fields: int, lanes: int
) -> NDArray:
    e = np.arange(directions * lanes).reshape(-1, lanes)[:, :fields]
    return np.r_[first:leading, leading + e.ravel()].astype(np.uint32)


def _needed_path(means: Mapping[str, NDArray], leading: int) -> float:
    """From a window of the shortest paths: while they are short, jumps grow in step with them."""
    variance = means["position_squared"] - means["position"] ** 2
    forgotten = np.min(((means["jump_squared"] + 1e-12) / (2 * variance + 1e-12))[:leading])
    needed = _SHORTEST_PATH * math.sqrt(_FORGOTTEN / forgotten)
    return min(max(needed, _SHORTEST_PATH), _LONGEST_PATH)


class TotalsFirstSampler:
    def __init__(self, design: "xr.Dataset", warmup: int) -> None:
        layout, self._probes = Layout(design), design["probe_plot"].values
        exchanges = design.sizes["range"] > 0 and design.sizes["plot"] >= FEWEST_VISITS
        totals = Totals(design, layout)
        exchange: Exchange | None = TotalsExchange(totals, design, layout) if exchanges else None
        self._samplers = {"totals": PartSampler(totals, warmup, exchange)}
        if design.sizes["row"]:  # One group in one class has no mix.
            mix = Composition(design, layout)
            exchange = CompositionExchange(mix, design, layout) if exchanges else None
            stands = layout.of_kind(Stand) if design.sizes["group"] > 1 else []
            pure_stands = PureStands(mix, layout, stands[0]) if stands else None
            self._samplers["mix"] = PartSampler(mix, warmup, exchange, pure_stands)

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
            drawn = sampler.part.drawn(moved.point, self._probes)
            draw |= {f"{name}_{key}": value for key, value in drawn.items()}
            draw["diverging"] |= moved.diverged
            draw["acceptance_rate"] = min(draw["acceptance_rate"], moved.acceptance)
            draw["n_steps"] += steps
        return draw


def _named(state: Mapping[str, NDArray], prefix: str) -> dict[str, NDArray]:
    return {name[len(prefix) :]: value for name, value in state.items() if name.startswith(prefix)}
