"""Every model's example on its defaults: the least ESS, and the time with nothing compiled yet.

    python benchmarks/examples.py [MODEL ...] [--gallery]

Each runs in a new process with empty compiler caches. Its report and saved fit go to
build/examples, and with --gallery its first plot goes to docs/gallery.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from common import hardware, timed
from support.interface import page_name

import riskzoo as rz

ROOT = Path(__file__).parents[1]
OUT = ROOT / "build" / "examples"


def measure(name):
    with timed() as clock:
        fit = getattr(rz, name).example().fit(seed=1, progress=False)
        diagnosis = fit.diagnose()
    least = diagnosis.convergence[["ess_bulk", "ess_tail"]].min(axis=None)
    draws = fit.run.chains * fit.run.draws
    ess = f"{least:,.0f}" if fit.run.kind == "chain" else f"{draws:,} {fit.run.kind}"
    fit.save(OUT / f"{name}.nc")
    with timed() as reporting:
        fit.report(OUT / f"{name}.html")
    cells = [name, ess, f"{clock.wall:.0f}", f"{reporting.wall:.0f}", str(diagnosis.ok)]
    print("|", " | ".join(cells), "|", flush=True)


def cold(name):
    with tempfile.TemporaryDirectory() as cache:
        empty = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        subprocess.run(
            [sys.executable, __file__, "--here", name], env=os.environ | empty, check=True
        )


def picture(name):
    from PIL import Image

    path = ROOT / "docs" / "gallery" / f"{page_name(name)}.png"
    path.parent.mkdir(exist_ok=True)
    rz.load(OUT / f"{name}.nc").plot().savefig(path, dpi=100)
    Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(rz.catalog().index))
    parser.add_argument("--gallery", action="store_true", help="redraw the gallery's pictures")
    parser.add_argument("--here", action="store_true", help="use this process and its caches")
    asked = parser.parse_args()
    OUT.mkdir(parents=True, exist_ok=True)
    if not asked.here:
        print(hardware(), "", sep="\n")
        print("| Model | Least ESS | Fit, s | Report, s | Passed |", "|---" * 5 + "|", sep="\n")
    for name in asked.models:
        sys.stdout.flush()
        (measure if asked.here else cold)(name)
        if asked.gallery:
            picture(name)
