"""What the benchmarks share. Import it before riskzoo."""

import os
import platform
import resource
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.environment import REFERENCE_DATA, key_numba_cache

__all__ = ["REFERENCE_DATA", "hardware", "peak_gb", "timed"]

key_numba_cache()


@contextmanager
def timed():
    """Measure `.wall` and `.cpu` seconds. CPU time counts all threads and finished children."""
    clock = SimpleNamespace()
    wall, cpu = time.perf_counter(), _cpu()
    yield clock
    clock.wall, clock.cpu = time.perf_counter() - wall, _cpu() - cpu


def _cpu():
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def peak_gb():
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )


def hardware():
    return f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"
