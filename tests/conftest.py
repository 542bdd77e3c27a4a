import os

import pytest
from hypothesis import settings
from support.environment import REFERENCE_DATA, key_numba_cache

key_numba_cache()
os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "riskzoo", derandomize=True, deadline=None, max_examples=40, database=None
)
settings.load_profile("riskzoo")


@pytest.fixture(scope="session")
def reference_data():
    """Gives the path of a reference file, or skips: that data may not be redistributed."""

    def find(name):
        if not (REFERENCE_DATA / name).exists():
            pytest.skip(f"the reference data {name} is not beside this checkout")
        return REFERENCE_DATA / name

    return find
