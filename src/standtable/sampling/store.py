"""One chain on disk: its state, and its draws in blocks that are only ever added to."""

import shutil
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from standtable.files.atomic import replacing
from standtable.kernels.locks import try_lock, wait_for_lock


class ChainStore:
    """`folder` is named after the data and settings, so a state is never used for any others.

    A block's arrays have a row for each draw, but for those that are `thinned`.
    """

    def __init__(self, folder: Path, thinned: Collection[str]) -> None:
        self.folder, self._thinned = folder, thinned

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Wait for any job that outlived its run, and clear away this chain's outdated stores."""
        with wait_for_lock(self.folder / "lock"):
            for leftover in self.folder.glob(".partial-*"):
                leftover.unlink()
            for other in self.folder.parent.iterdir():
                if other != self.folder and other.is_dir() and (lock := try_lock(other / "lock")):
                    with lock:
                        shutil.rmtree(other, ignore_errors=True)
            yield

    def load_state(self) -> dict[str, NDArray] | None:
        if not (self.folder / "state.npz").exists():
            return None
        with np.load(self.folder / "state.npz") as saved:
            return dict(saved)

    def save(self, state: Mapping[str, NDArray], start: int, block: Mapping[str, NDArray]) -> None:
        """The block goes first: after a kill between the two, the old state writes it again."""
        if block:
            self._write(f"draws-{start}.npz", block)
        self._write("state.npz", state)

    def blocks(self, length: int) -> Iterator[Mapping[str, NDArray]]:
        """The blocks that hold the first `length` draws. The last may hold more."""
        start = 0
        while start < length:
            with np.load(self.folder / f"draws-{start}.npz") as block:
                yield block
                start += len(next(block[name] for name in block if name not in self._thinned))

    def clear(self) -> None:
        (self.folder / "state.npz").unlink()
        for block in self.folder.glob("draws-*.npz"):
            block.unlink()

    def _write(self, name: str, arrays: Mapping[str, NDArray]) -> None:
        with replacing(self.folder / name) as partial:
            np.savez(partial, allow_pickle=False, **arrays)
