"""Keeping the allocator from handing memory back between one block of work and the next."""

import numpy as np


def keep_freed_memory() -> None:
    """Once glibc has freed a block of this size, it keeps smaller ones for reuse (see mallopt(3)).

    Otherwise the arrays of each block come as fresh pages, which takes a third of the maps' time.
    """
    np.empty(31 << 20, np.uint8)
