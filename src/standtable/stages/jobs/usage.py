"""The time and memory that this process has used."""

import os
import re
import resource
from pathlib import Path


def cpu_seconds() -> float:
    """With those of programs that it ran, such as PDAL."""
    return sum(os.times()[:4])


def peak_mb() -> float:
    """Of this process alone. Linux's `getrusage` would count the one that started it."""
    try:
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024
    except (OSError, IndexError):
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # Bytes, on macOS
