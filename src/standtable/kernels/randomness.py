"""Random streams keyed by what they are for, so that no result depends on the order of jobs."""

import hashlib
import json

import numpy as np


def stream_key(seed: int, *purpose: str | int) -> int:
    """A 64-bit key for one use of the study's seed."""
    digest = hashlib.blake2b(json.dumps([seed, *purpose]).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little")


def stream(seed: int, *purpose: str | int) -> np.random.Generator:
    return np.random.default_rng(stream_key(seed, *purpose))
