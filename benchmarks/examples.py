"""Every model's example on its defaults: the least ESS, and the time with nothing compiled yet.

    python benchmarks/examples.py [MODEL ...] [--gallery]

Each runs in a new process with empty compiler caches, and again in another with those caches, where
it must give the same draws. Its report and saved fit go to build/examples, and with --gallery its
first plot goes to docs/gallery.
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


def fitted(name):
    with timed() as clock:
        fit = getattr(rz, name).example().fit(seed=1, progress=False)
        assert fit.diagnose().ok, fit.diagnose()
    return fit, clock.wall


def first(name):
    fit, seconds = fitted(name)
    least = fit.diagnose().convergence[["ess_bulk", "ess_tail"]].min(axis=None)
    draws = fit.run.chains * fit.run.draws
    ess = f"{least:,.0f}" if fit.run.kind == "chain" else f"{draws:,} {fit.run.kind}"
    fit.save(OUT / f"{name}.nc")
    fit.report(OUT / f"{name}.html")
    print(f"| {name} | {ess} | {seconds:.0f} ", end="")


def again(name):
    fit, seconds = fitted(name)
    same = fit.posterior.equals(rz.load(OUT / f"{name}.nc").posterior)
    print(f"| {seconds:.0f} | {same} |")


def measure(name):
    with tempfile.TemporaryDirectory() as cache:
        empty = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        for step in STEPS:
            command = [sys.executable, __file__, name, "--step", step]
            subprocess.run(command, env=os.environ | empty, check=True)


def picture(name):
    from PIL import Image

    path = ROOT / "docs" / "gallery" / f"{page_name(name)}.png"
    path.parent.mkdir(exist_ok=True)
    rz.load(OUT / f"{name}.nc").plot().savefig(path, dpi=100)
    Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)


STEPS = {"first": first, "again": again}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(rz.catalog().index))
    parser.add_argument("--gallery", action="store_true", help="redraw the gallery's pictures")
    parser.add_argument("--step", choices=STEPS, help=argparse.SUPPRESS)
    asked = parser.parse_args()
    if asked.step:
        sys.exit(STEPS[asked.step](*asked.models))
    OUT.mkdir(parents=True, exist_ok=True)
    print(f"{hardware()}\n\n| Model | Least ESS | First fit, s | Again, s | Same draws |")
    print("|---" * 5 + "|", flush=True)
    for name in asked.models:
        measure(name)
        if asked.gallery:
            picture(name)
