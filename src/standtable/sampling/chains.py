"""Running a fit's chains to a given length, from wherever they were left."""

import hashlib
import importlib
import math
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from standtable.kernels.memory import keep_freed_memory
from standtable.kernels.randomness import stream
from standtable.sampling.store import ChainStore
from standtable.sampling.tuning import State
from standtable.study.model_keys import Mcmc

_SAVE_EVERY_S = 2.0
_WORK_PER_SAVE = 30  # A large state is saved less often, so that saving stays a small cost.
_LARGE_BYTES = 1e9  # The most that a fit's prediction draws may take.

Progress = Callable[[int, int], None]


class Sampler(Protocol):
    """Holds only what the data fix. All that changes is in the state, which can be resumed."""

    def start(self, random: np.random.Generator) -> State: ...

    def step(self, state: State, iteration: int, random: np.random.Generator) -> dict[str, Any]:
        """Advance `state` by one iteration, counted from the start of warm-up. Returns the draw."""


class Sampled(Protocol):
    """What chains ask of a form of model. `models.form.Form` says what each means."""

    sampler_version: int
    large: tuple[str, ...]

    def fitted_to(self, design: xr.Dataset) -> list[NDArray]: ...

    def large_size(self, design: xr.Dataset) -> int: ...

    def sampler(self, design: xr.Dataset, mcmc: Mcmc) -> Sampler: ...


@dataclass(frozen=True)
class Chains:
    """The chains of one design. Randomness is keyed by seed, model, chain and iteration."""

    form: Sampled
    design: xr.Dataset
    mcmc: Mcmc
    seed: int
    folder: Path

    @cached_property
    def fingerprint(self) -> str:
        """Of all that the draws depend on, which their number is not part of."""
        mcmc, attrs = self.mcmc, self.design.attrs
        settings = [self.form.sampler_version, self.seed, attrs["name"]]
        settings += [attrs["model"], attrs["priors"]]
        settings += [mcmc.sampler, mcmc.warmup_length, mcmc.first_step, mcmc.first_field_step]
        digest = hashlib.sha256(repr(settings).encode())
        for values in self.form.fitted_to(self.design):
            digest.update(values.astype(float).tobytes())
        return digest.hexdigest()[:16]

    def store(self, chain: int) -> ChainStore:
        folder = self.folder / f"chain{chain}" / self.fingerprint
        return ChainStore(folder, thinned={*self.form.large, "large_at"})

    def advance(self, chain: int, length: int, progress: Progress | None = None) -> None:
        """Run until the chain holds `length` draws after its warm-up, saving as it goes."""
        store, warmup = self.store(chain), self.mcmc.warmup_length
        keep_freed_memory()
        with store.locked(), self._threads():
            state: State | None = store.load_state()
            if state and not self._holds_large(store, int(state["done"]) - warmup, length):
                store.clear()
                state = None
            if state is None:
                state = self._sampler.start(self._random(chain, -1))
                state["done"] = np.array(0)
            seconds = _SAVE_EVERY_S
            while (done := int(state["done"])) < warmup + length:
                if progress:
                    progress(done, warmup + length)
                block = self._run_block(state, chain, length, seconds)
                began = time.monotonic()
                store.save(state, max(done - warmup, 0), block)
                seconds = max(_SAVE_EVERY_S, _WORK_PER_SAVE * (time.monotonic() - began))
        if progress:
            progress(warmup + length, warmup + length)

    def prediction_iterations(self, length: int) -> NDArray[np.int64]:
        """The draws of each chain whose large variables make the predictions."""
        stored = np.arange(0, length, self._stride(length))
        count = min(self._kept_per_chain, len(stored))
        return stored[np.linspace(0, len(stored) - 1, count).round().astype(int)]

    def read(self, length: int) -> dict[str, NDArray]:
        """Every draw of all but the large parameters, as (chain, draw, ...)."""
        draws: dict[str, NDArray] = {}
        for chain in range(self.mcmc.chains):
            start = 0
            for block in self.store(chain + 1).blocks(length):
                for name in set(block) - {*self.form.large, "large_at"}:
                    values = block[name][: length - start]
                    if name not in draws:
                        shape = (self.mcmc.chains, length, *values.shape[1:])
                        draws[name] = np.empty(shape, values.dtype)
                    draws[name][chain, start : start + len(values)] = values
                start += len(values)
        return draws

    def read_large(self, length: int) -> dict[str, NDArray[np.float32]]:
        """The large variables at `prediction_iterations`, one chain after another."""
        wanted, parts = self.prediction_iterations(length), defaultdict(list)
        for chain in range(self.mcmc.chains):
            for block in self.store(chain + 1).blocks(length):
                if (chosen := np.isin(block["large_at"], wanted)).any():
                    for name in set(block) & set(self.form.large):
                        parts[name].append(block[name][chosen])
        return {name: np.concatenate(values) for name, values in parts.items()}

    def _threads(self) -> AbstractContextManager:
        """More threads would only change how the fast sampler's small matrices round."""
        if self.mcmc.sampler == "metropolis":
            return nullcontext()
        importlib.import_module("scipy.linalg")  # The limit reaches only a BLAS that is loaded.
        return threadpool_limits(1)

    @cached_property
    def _sampler(self) -> Sampler:
        return self.form.sampler(self.design, self.mcmc)

    @cached_property
    def _kept_per_chain(self) -> int:
        affordable = max(8, _LARGE_BYTES // (4 * max(self.form.large_size(self.design), 1)))
        return math.ceil(min(self.mcmc.prediction_draws, affordable) / self.mcmc.chains)

    def _stride(self, length: int) -> int:
        """A power of two, so that a longer chain needs only draws that a shorter one kept."""
        return 1 << max(0, (length // self._kept_per_chain).bit_length() - 1)

    def _holds_large(self, store: ChainStore, drawn: int, length: int) -> bool:
        wanted = np.arange(0, min(drawn, length), self._stride(length))
        kept = [block["large_at"] for block in store.blocks(min(drawn, length))]
        return not kept or bool(np.isin(wanted, np.concatenate(kept)).all())

    def _random(self, chain: int, iteration: int) -> np.random.Generator:
        return stream(self.seed, "chain", self.design.attrs["name"], chain, iteration)

    def _run_block(
        self, state: State, chain: int, length: int, seconds: float
    ) -> dict[str, NDArray]:
        warmup, stride = self.mcmc.warmup_length, self._stride(length)
        rows: dict[str, list[Any]] = defaultdict(list)
        large_at = []
        deadline = time.monotonic() + seconds
        for iteration in range(int(state["done"]), warmup + length):
            draw = self._sampler.step(state, iteration, self._random(chain, iteration))
            if iteration >= warmup:
                if keep_large := (iteration - warmup) % stride == 0:
                    large_at.append(iteration - warmup)
                for name, value in draw.items():
                    if keep_large or name not in self.form.large:
                        rows[name].append(np.array(value, np.float32))
            if time.monotonic() > deadline:
                break
        state["done"] = np.array(iteration + 1)
        block = {name: np.array(values) for name, values in rows.items()}
        return block | {"large_at": np.array(large_at, np.int64)} if block else {}
