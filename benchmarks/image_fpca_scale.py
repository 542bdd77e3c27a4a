"""ImageFPCA's time and memory at the paper's size: 91 × 109 × 91 voxels × 1,360 scans.

uv run python benchmarks/image_fpca_scale.py [fit] [subjects] [peers]

All but the last section read one simulated int16 NIfTI file of 2.5 GB, in a temporary folder.
"""

import multiprocessing
import sys
import tempfile
import warnings
from pathlib import Path

import common
import nibabel as nib
import numpy as np
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.svm import SVC

import riskzoo as rz
from riskzoo.inference.threads import one_blas_thread
from riskzoo.models.functional.image_fpca import simulate, svm

SHAPE, SCANS, SLOPE = (91, 109, 91), 1360, 0.01


def write(path):
    design = {"subjects": 1, "trials": 27, "blobs": 5, "noise": 1.0, "rho": 0.0, "labels": None}
    study = simulate.study(np.random.default_rng(0), shape=SHAPE, scans=SCANS, **design)
    header = nib.Nifti1Header()
    header.set_data_shape((*SHAPE, SCANS))
    header.set_data_dtype(np.int16)
    header.set_sform(study.cohort.grid.affine)
    header.set_zooms((3, 3, 3, simulate.TR))
    header.set_xyzt_units("mm", "sec")
    header.set_slope_inter(SLOPE, 100)
    with path.open("wb") as file:
        header.write_to(file)
        for block in study.cohort.scans[0]._blocks(2):
            file.write(np.rint((block - 100) / SLOPE).astype(np.int16))
    return study.events[["onset"]]


def measure(path, events, subjects, fit=False):
    """In a process of its own, so that the peak is this run's."""
    warnings.simplefilter("ignore", rz.FitWarning)
    with common.timed() as clock:
        model = rz.ImageFPCA(dict.fromkeys(range(subjects), path), events)
        model.classical(progress=False)
    what = f"{subjects} subjects"
    print(f"{what}: classical {clock.cpu:.0f} CPU s, {clock.wall:.0f} s, {common.peak_gb():.2f} GB")
    if fit:
        with common.timed() as clock:
            result = model.fit(seed=1, progress=False)
        print(f"  fit {clock.cpu:.0f} CPU s more, {clock.wall:.0f} s, {common.peak_gb():.2f} GB")
        with common.timed() as clock:
            saved = result.save(path.with_name("fit.nc"))
            result.report(path.with_name("report.html"))
            result.save_maps(path.parent)
        print(f"  outputs {clock.cpu:.0f} CPU s more, {common.peak_gb():.2f} GB")
        print(f"  saved fit {saved.stat().st_size / 1e6:.0f} MB\n{result.diagnose()}")
        print(result._factor_table().head(6), flush=True)


def peers():
    rng = np.random.default_rng(0)
    y = np.r_[np.ones(10), -np.ones(7)]
    sets = rng.normal(size=(10, 17, 6)) + y[:, None] / 3
    grid = {"gamma": [width / 6 for width in svm.WIDTHS], "C": svm.COSTS}
    svm.tuned(svm.kernels(sets[0], y != 0), y)
    with one_blas_thread, common.timed() as ours:
        for x in np.tile(sets, (50, 1, 1)):
            svm.tuned(svm.kernels(x, y != 0), y)
    with one_blas_thread, common.timed() as theirs:
        for x in sets:
            GridSearchCV(SVC(), grid, cv=StratifiedKFold(5)).fit(x / x.std(axis=0), y)
    ours, theirs = ours.cpu / 500, theirs.cpu / 10
    print(f"A tuned SVM: {1e3 * ours:.2f} ms; GridSearchCV {1e3 * theirs:.0f} ms")


if __name__ == "__main__":
    runs = {"fit": [(1, True)], "subjects": [(2,), (6,)]}
    sections = sys.argv[1:] or [*runs, "peers"]
    print(common.hardware(), flush=True)
    if chosen := [run for name in sections for run in runs.get(name, [])]:
        with tempfile.TemporaryDirectory() as folder:
            events = write(path := Path(folder, "subject.nii"))
            for run in chosen:
                context = multiprocessing.get_context("spawn")
                process = context.Process(target=measure, args=(path, events, *run))
                process.start()
                process.join()
    if "peers" in sections:
        peers()
