"""ImageFPCA's simulation studies.

uv run python benchmarks/image_fpca_studies.py [section[=runs] ...]

Sections: detection and detection_fsvd (the paper's Tables 2 and 3), classification, coverage,
variants, inclusion, null.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import common
import nibabel as nib
import numpy as np
import pandas as pd
from scipy import linalg
from support.images import arrays, rebuilt

import riskzoo as rz
from riskzoo.inference.components import curve_components, principal_axes
from riskzoo.inference.threads import one_blas_thread
from riskzoo.models.functional.image_fpca import simulate
from riskzoo.models.functional.image_fpca.basis import Line, Tensor
from riskzoo.models.functional.image_fpca.maps import extremes, per_tail
from riskzoo.models.functional.image_fpca.spectrum import eigenfunctions

BOX, ORIGIN, SDS = (91, 92, 71), (1, 9, 11), np.array([7.6, 5.8, 5.2, 1.8, 1.7])
REGIONS = {
    # Each region's first voxel and its lengths: PC, VLPFC, lOFC, aINS, DLPFC.
    "small": [
        (corner, (3, 3, 3))
        for corner in [(51, 25, 60), (27, 89, 38), (54, 97, 30), (63, 75, 37), (66, 77, 53)]
    ],
    "large": [
        ((51, 25, 60), (4, 4, 4)),
        ((27, 88, 38), (3, 4, 4)),
        ((52, 92, 28), (8, 8, 8)),
        ((62, 74, 37), (5, 5, 3)),
        ((64, 73, 51), (7, 7, 7)),
    ],
}
SMALL = {"subjects": 17, "shape": (10, 11, 9), "scans": 120, "trials": 15, "blobs": 3, "splines": 6}
SMALL |= {"trim": 0.01}
SHORT = {"draws": 250, "tune": 100, "chains": 2}


def tensor_axes(z, signal, basis, rng):
    return eigenfunctions(z @ signal + rng.standard_normal((len(z), basis.size)), basis, 6)[0]


def line_axes(z, signal, basis, rng):
    """Noise outside the signal's span enters through a Wishart factor, and points anywhere."""
    span, loadings = np.linalg.qr(basis.weigh(signal).T)
    rest = np.tril(rng.standard_normal((len(z), len(z))), -1)
    rest += np.diag(np.sqrt(rng.chisquare(basis.size - 5 - np.arange(len(z)))))
    rows = np.hstack([z @ loadings.T + rng.standard_normal(z.shape), rest])
    axes = curve_components(rows, 1.0).functions[:, :6]
    anywhere = rng.standard_normal((basis.size, 6))
    frame = np.linalg.qr(anywhere - span @ (span.T @ anywhere))[0]
    frame *= rng.choice([-1, 1], 6)
    whole = span @ axes[:5] + frame @ np.linalg.qr(axes[5:], mode="r")
    return linalg.solve_banded((0, 3), basis._factor, whole).T


def detection(runs=25, fsvd=False):
    """Noise is drawn in the basis, where it has the law that smoothing white noise gives."""
    cells = np.prod(BOX)
    basis = Line(cells, False) if fsvd else Tensor(BOX, (16,) * 3, None, True)
    seconds = simulate.TR * np.arange(1000)
    response = simulate.haemodynamic(seconds[:, None] - seconds[10::37]).sum(axis=1)
    for size, regions in REGIONS.items():
        masks = np.zeros((5, *BOX), dtype=bool)
        for mask, (corner, lengths) in zip(masks, regions, strict=True):
            first = np.subtract(corner, ORIGIN)
            mask[tuple(map(slice, first, first + lengths))] = True
        masks = masks.reshape(5, -1, order="F")
        signal = basis.project(masks.astype(float))
        for hrf in (False, True):
            rng, hits = np.random.default_rng([hrf, size == "large"]), []
            for _ in range(runs):
                z = SDS * rng.standard_normal((1000, 5)) + hrf * response[:, None]
                with one_blas_thread:
                    maps = basis.evaluate(
                        (line_axes if fsvd else tensor_axes)(z, signal, basis, rng)
                    )
                kept = [extremes(values, per_tail(cells, 1e-5), "both") for values in maps]
                hits.append([masks[:, voxels].any(axis=1) for voxels in kept])
            counts = np.sum(hits, axis=2).clip(max=3)
            shares = 100 * (counts[..., None] == np.arange(4)).mean(axis=1)
            print(
                f"{size}, HRF {hrf}: % hitting 0, 1, 2, more {shares.mean(axis=0).round(1)}, error "
                f"{(shares.std(axis=0) / runs**0.5).max():.1f}; each region found in "
                f"{np.any(hits, axis=1).mean(axis=0)} of {runs} runs",
                flush=True,
            )


def detection_fsvd(runs=20):
    detection(runs, fsvd=True)


def classification():
    """The full example, from NIfTI files."""
    model = rz.ImageFPCA.example()
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{name}.nii") for name in model._cohort.subjects]
        for path, values in zip(paths, arrays(model).values(), strict=True):
            nib.save(nib.Nifti1Image(values, model._cohort.grid.affine), path)
        paper = rebuilt(model, images=paths).classical(progress=False)
        print(paper.accuracy(methods="all")["overall"].unstack(sort=False).round(2))
        print(paper.accuracy(refit=True), paper.permutation_test(999), sep="\n")


def coverage(runs=100, **changes):
    design = SMALL | {"labels": "probit"} | changes
    study = rz.coverage(rz.ImageFPCA, runs, design=design, fit=SHORT, workers=1, progress=False)
    table = study.summary("variable")[["coverage", "mc_error", "calibrated"]]
    print(f"{changes}: {len(study.failures)} errors\n{table.round(3)}")
    print(study.summary().iloc[:4][["coverage", "bias", "posterior_sd", "sampling_sd"]], flush=True)


def variants(runs=40):
    for changes in ({"autocorrelation": 0.5}, {"pool": True}, {"factors": 8}):
        coverage(runs, labels=None, **changes)


def inclusion(runs=40):
    """How often is a voxel of a given inclusion probability in the true signal's trimmed map?"""
    stated, true = [], []
    for seed in range(runs):
        design = {key: SMALL[key] for key in ("subjects", "shape", "scans", "trials", "blobs")}
        study = simulate.study(
            np.random.default_rng(seed), noise=1.0, rho=0.0, labels=None, **design
        )
        model = rz.ImageFPCA(study.cohort, splines=6, factors=3, trim=0.01, tails="absolute")
        fit, basis = model.fit(seed=seed, progress=False, **SHORT), model._basis()
        z = study.loadings.mean(axis=0)
        axes = principal_axes(z - z.mean(axis=0), basis.project(study.blobs.astype(float)).T)[2]
        maps = model._pipeline.trimmed(basis, axes.T)
        order = maps.nearest(model._reduction().maps, np.arange(model._distinct))[0]
        for factor, own in enumerate(order):
            stated.append(fit._map_draws.inclusion(factor, model._pipeline.size))
            true.append(maps.inclusion(own, model._pipeline.size))
    table = pd.DataFrame({"stated": np.ravel(stated), "true": np.ravel(true)})
    groups = table.groupby(pd.cut(table["stated"], [-1, 0.1, 0.3, 0.5, 0.7, 0.9, 1]))
    print(groups.mean().assign(voxels=groups.size()).round(3))


def null(runs=50):
    """How often do the report and the permutation test see skill in shuffled labels?"""
    claims, tests = [], []
    for seed in range(runs):
        model, _ = rz.ImageFPCA.simulate(seed=seed, **SMALL)
        labels = model._arguments["labels"]
        shuffled = np.random.default_rng([seed, 1]).permutation(labels["strong"])
        model = rebuilt(model, labels=labels.assign(strong=shuffled))
        claims.append(model.fit(seed=seed, progress=False, **SHORT)._informative)
        tests.append(model.classical(progress=False).permutation_test(19, seed=seed))
    tests = pd.DataFrame(tests)
    print(f"The report claims skill in {sum(claims)} of {runs}")
    print(f"p <= 0.05 in {(tests['p_value'] <= 0.05).sum()}")
    print(f"Balanced accuracy {tests['balanced'].mean():.3f} ± {tests['balanced'].sem():.3f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", rz.FitWarning)
    sections = [detection, detection_fsvd, classification, coverage, variants, inclusion, null]
    by_name = {section.__name__: section for section in sections}
    for asked in sys.argv[1:] or by_name:
        name, *runs = asked.split("=")
        with common.timed() as clock:
            by_name[name](*map(int, runs))
        print(f"{name}: {clock.cpu:.0f} CPU s\n", flush=True)
