"""What tests and benchmarks share: a safe numba cache, and the optional reference data."""

import hashlib
import os
from pathlib import Path

ROOT = Path(__file__).parents[2]
REFERENCE_DATA = ROOT.parent / "shared" / "data"


def key_numba_cache():
    """numba misses changes to a kernel in another file, so key its cache on all of them."""
    digest = hashlib.sha256()
    for layer in ("datasets", "inference", "models"):
        for path in sorted((ROOT / layer).rglob("*.py")):
            if b"numba" in (source := path.read_bytes()):
                digest.update(source)
    os.environ.setdefault(
        "NUMBA_CACHE_DIR", str(ROOT / "build" / "numba" / digest.hexdigest()[:16])
    )
