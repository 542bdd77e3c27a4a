"""Write a small saved fit for each model that has none in the current format version.

uv run python tools/save_fixtures.py

Existing files are never rewritten: they prove that old fits still open.
"""

import warnings
from pathlib import Path

import riskzoo as rz
from riskzoo.inference.storage import FORMAT_VERSION

FOLDER = Path(__file__).parents[1] / "tests" / "saved" / f"v{FORMAT_VERSION}"

if __name__ == "__main__":
    warnings.simplefilter("ignore", rz.FitWarning)  # The fits are too short to pass their checks.
    FOLDER.mkdir(parents=True, exist_ok=True)
    for name in rz.catalog().index:
        if not (path := FOLDER / f"{name}.nc").exists():
            fit = getattr(rz, name).example(small=True).fit(seed=1, draws=50, chains=2)
            fit.save(path)
            fit.summary()[["mean", "sd"]].to_csv(path.with_suffix(".csv"))
