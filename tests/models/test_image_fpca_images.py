"""ImageFPCA's splines, maps and files, against dense algebra and real scans."""

import gzip
import sys
import tracemalloc
from functools import reduce
from importlib.util import find_spec
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from sklearn.decomposition import PCA
from support.images import arrays, rebuilt

import riskzoo as rz
from riskzoo.inference.splines import clamped_splines, spline_gram
from riskzoo.inference.threads import as_worker
from riskzoo.models.functional.image_fpca.basis import Tensor
from riskzoo.models.functional.image_fpca.maps import extremes, per_tail

pytestmark = pytest.mark.filterwarnings("ignore::riskzoo.FitWarning")
QUICK = {"seed": 1, "draws": 50, "tune": 30, "chains": 2, "progress": False}
AFFINE = np.array([[-2.0, 0, 0, 90], [0, 2, 0.5, -126], [0, 0, 3, -72], [0, 0, 0, 1]])


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def rows(image):
    return np.asarray(image).reshape(-1, image.shape[3]).T


def assert_same_axes(ours, theirs, atol=1e-5):
    np.testing.assert_allclose(ours * np.sign((ours * theirs).sum(1))[:, None], theirs, atol=atol)


def write(path, values, affine=AFFINE, tr=2.5, unit="sec", dtype=np.float32):
    image = nib.Nifti1Image(values, affine, dtype=dtype)
    image.set_sform(affine, "mni")
    image.header.set_xyzt_units("mm", unit)
    image.header["pixdim"][4] = tr
    nib.save(image, path)
    return path


@pytest.fixture(scope="module")
def model():
    return rz.ImageFPCA.example(small=True)


@pytest.mark.parametrize(
    ("shape", "counts", "centre"), [((10, 10, 10), (5, 5, 5), False), ((9, 7, 5), (6, 4, 3), True)]
)
def test_separable_solution_is_the_dense_one(shape, counts, centre):
    images = [noise(*shape, 30, seed=seed) + 1 for seed in range(3)]
    paper = rz.ImageFPCA(
        images, splines=counts, factors=4, centre=centre, inner="integral"
    ).classical()
    axes = [clamped_splines(k, 1, n, min(3, k - 1)) for n, k in zip(shape, counts, strict=True)]
    design = reduce(np.kron, [f(np.arange(1, n + 1)) for f, n in zip(axes, shape, strict=True)])
    gram, mean = reduce(np.kron, map(spline_gram, axes)), rows(np.mean(images, axis=0))
    c = np.linalg.lstsq(design, (mean - centre * mean.mean(axis=0)).T)[0].T
    root = linalg.sqrtm(gram)
    values, vectors = np.linalg.eigh(root @ c.T @ c @ root / 30)
    np.testing.assert_allclose(paper.summary()["estimate"], values[:-5:-1] / values.sum())
    ours = rows(paper.maps("eigenfunctions"))
    assert_same_axes(ours, (design @ np.linalg.solve(root, vectors[:, :-5:-1])).T)
    b = np.linalg.lstsq(design, ours.T)[0]
    np.testing.assert_allclose(b.T @ gram @ b, np.eye(4), atol=1e-5)


def test_the_papers_box_has_its_volume_and_its_cubes_their_energy():
    basis = Tensor((91, 92, 71), (16, 16, 16), None, True)
    one = basis.weigh(basis.project(np.ones((1, 91 * 92 * 71))))
    assert (one**2).sum() == pytest.approx(573_300)  # Splines sum to one, so this is W's sum.
    corners = [(51, 25, 60), (27, 89, 38), (54, 97, 30), (63, 75, 37), (66, 77, 53)]
    for corner, share in zip(corners, (0.067, 0.113, 0.146, 0.100, 0.098), strict=True):
        cube = np.zeros((91, 92, 71))
        cube[tuple(slice(at, at + 3) for at in np.subtract(corner, (1, 9, 11)))] = 1
        kept = (basis.project(cube.ravel(order="F")[None]) ** 2).sum() / 27
        assert kept == pytest.approx(share, abs=0.002)


@pytest.mark.parametrize("method", ["fpca_3d", "svd"])
@pytest.mark.parametrize("pool", [False, True])
def test_a_full_basis_is_plain_pca(method, pool):
    images = [noise(6, 5, 2, 25, seed=seed) + seed for seed in range(4)]
    paper = rz.ImageFPCA(images, factors=3, inner="voxels", pool=pool).classical(method)
    centred = [rows(x) - rows(x).mean(axis=0) for x in images]
    peer = PCA(3).fit(np.vstack(centred) if pool else np.mean(centred, axis=0))
    np.testing.assert_allclose(paper.summary()["estimate"], peer.explained_variance_ratio_)
    assert_same_axes(rows(paper.maps("eigenfunctions")), peer.components_)


@pytest.mark.parametrize("method", ["fpca_1d", "fsvd"])
def test_the_vectorised_benchmarks_are_their_dense_forms(method):
    image = noise(6, 5, 4, 25)
    ours = rz.ImageFPCA(image, splines=3, factors=3).classical(method).maps("eigenfunctions")
    splines, scans = clamped_splines(30, 1, 120), rows(image.transpose(2, 1, 0, 3))
    design = splines(np.arange(1, 121))
    c = np.linalg.lstsq(design, (scans - scans.mean(axis=0)).T)[0].T
    root = linalg.sqrtm(spline_gram(splines) if method == "fpca_1d" else design.T @ design)
    theirs = design @ np.linalg.solve(root, np.linalg.svd(c @ root)[2][:3].T)
    assert_same_axes(rows(ours.transpose("k", "j", "i", "factor")), theirs.T)


def test_a_mask_gives_least_squares_on_its_voxels_and_keeps_noise_white():
    image, mask = noise(9, 8, 7, 200), np.zeros((9, 8, 7), dtype=bool)
    mask[1:5, :6, 1:] = mask[5:, 3:6, 4:] = True
    image[~mask] = np.nan
    model = rz.ImageFPCA(image, mask=mask, splines=3, factors=1, trim=0.02)
    design = reduce(np.kron, [np.vander(np.arange(n), 3) for n in mask.shape])
    span = linalg.orth(design[mask.ravel()].astype(float))
    peer = PCA(1).fit(image[mask].T @ span @ span.T)
    ours = model.classical().maps("eigenfunctions").to_numpy()
    assert_same_axes(ours[mask].T, peer.components_)
    assert not ours[~mask].any()
    fit = rebuilt(model, splines=7).fit(**QUICK)
    assert fit.summary().loc["sigma", "mean"] == pytest.approx(1, abs=0.02)
    assert not fit.maps("inclusion").to_numpy()[~mask].any()


@given(st.integers(50, 20_000), st.floats(1e-5, 0.2), st.integers(0, 99))
def test_trimming_keeps_what_lies_beyond_the_quantiles(size, trim, seed):
    values, count = noise(size, seed=seed), per_tail(size, trim)
    low, high = np.quantile(values, [trim, 1 - trim])
    if abs((trim * (size - 1) + 0.5) % 1 - 0.5) > 1e-6:
        expected = np.flatnonzero((values < low) | (values > high))
        np.testing.assert_array_equal(extremes(values, count, "both"), expected)
    largest = np.sort(np.argsort(-np.abs(values))[: 2 * count])
    np.testing.assert_array_equal(extremes(values, count, "absolute"), largest)


@pytest.mark.parametrize("centre", [True, False])
def test_scores_features_and_explained_variance_are_regressions_of_raw_scans(model, centre):
    model = rebuilt(model, centre=centre, factors=3, trim=0.1, tails="both", drop_scans=1, window=2)
    paper, explained = model.classical(), []
    maps = rows(paper.maps()).astype(float)
    onsets = (model._arguments["events"]["onset"].unique() // 2.5).astype(int) - 1
    for name, image in arrays(model).items():
        y = rows(image)[1:].astype(float)
        y -= centre * y.mean(axis=0)
        fits = [np.linalg.lstsq(maps[:n].T, y.T) for n in (1, 2, 3)]
        explained.append([1 - fit[1].sum() / (y**2).sum() for fit in fits])
        z = fits[-1][0].T
        np.testing.assert_allclose(paper.scores().sel(subject=name), z, atol=1e-6)
        change = (z[onsets + 1] + z[onsets + 2]) / 2 - z[onsets]
        np.testing.assert_allclose(paper.features().loc[name], change.std(axis=0, ddof=1))
    np.testing.assert_allclose(paper.explained(), np.mean(explained, axis=0))


def test_real_scans_give_the_known_shares_and_show_their_faulty_first_scan():
    path = Path(find_spec("nitime").origin).parent / "data" / "fmri1.nii.gz"
    settings = {"splines": 6, "factors": 3, "trim": 0.01}
    model = rz.ImageFPCA(path, drop_scans=1, **settings)
    assert model._cohort.grid.tr == 1.35
    shares = model.classical().summary()["estimate"]
    np.testing.assert_allclose(shares, [0.232, 0.089, 0.056], atol=0.002)
    assert not model._reduction().spikes
    with pytest.warns(rz.DataWarning, match="Scan 0 of subject 'fmri1'.*drop_scans=1"):
        fit = rz.ImageFPCA(path, **settings).fit(**QUICK)
    assert fit.model.classical().summary()["estimate"].iloc[0] == pytest.approx(0.928, abs=0.002)
    assert ("fail", "outlying scan") in {(x.level, x.topic) for x in fit.diagnose().findings}


@pytest.mark.parametrize("suffix", [".nii", ".nii.gz"])
def test_a_planted_blob_peaks_at_its_millimetres_and_maps_keep_the_affine(suffix, tmp_path):
    distance = ((np.indices((14, 16, 12)).T - [4, 10, 7]) ** 2).sum(axis=-1).T
    values = 500 + noise(14, 16, 12, 40) + 9 * np.exp(-distance / 6)[..., None] * noise(40, seed=1)
    path = write(tmp_path / f"a{suffix}", values, tr=2500, unit="msec", dtype=np.int16)
    assert nib.load(path).dataobj.slope != 1
    settings = {"splines": 8, "factors": 2, "trim": 0.003}
    model = rz.ImageFPCA(path, **settings)
    assert model._cohort.grid.tr == 2.5
    for form in (nib.load(path).get_fdata(), nib.load(path), nib.Nifti1Image(values, AFFINE)):
        other = rz.ImageFPCA(form, **settings).classical().scores()
        np.testing.assert_allclose(other, model.classical().scores(), atol=0.01)
    fit = model.fit(**QUICK)
    first = fit.clusters().loc[1, 1]
    assert first[["x_mm", "y_mm", "z_mm"]].tolist() == (AFFINE @ [4, 10, 7, 1])[:3].tolist()
    assert first["voxels"] == 9
    assert fit.clusters().loc[1, "voxels"].sum() == 18
    for file in fit.save_maps(tmp_path / "maps"):
        image = nib.load(file)
        np.testing.assert_array_equal(image.affine, AFFINE)
        assert image.header["sform_code"] == 4
        np.testing.assert_array_equal(image.dataobj, fit.maps(file.name.split(".")[0]))


def test_a_saved_fit_stands_without_its_files(model, tmp_path):
    images, events = arrays(model), model._arguments["events"]
    paths = {name: write(tmp_path / f"{name}.nii", x) for name, x in images.items()}
    mask = write(tmp_path / "mask.nii", np.pad(np.ones((7, 8, 7)), ((0, 1), (1, 0), (0, 0))))
    table = pd.DataFrame(paths.items(), columns=["subject", "path"])
    fit = rebuilt(model, images=table, mask=mask, inner=None).fit(**QUICK)
    expected, saved = fit.predict(paths, events), fit.save(tmp_path / "fit.nc")
    assert saved.stat().st_size < sum(path.stat().st_size for path in paths.values()) / 6
    for path in [*paths.values(), mask]:
        path.unlink()
    loaded = rz.load(saved)
    assert str(tmp_path) not in repr(loaded.model._state())
    pd.testing.assert_frame_equal(loaded.predict(images, events), expected)
    pd.testing.assert_frame_equal(loaded.clusters(), fit.clusters())
    pd.testing.assert_frame_equal(
        loaded.model.classical().subjects(), fit.model.classical().subjects()
    )
    assert loaded.maps("eigenfunctions").equals(fit.maps("eigenfunctions"))
    assert loaded.loo().elpd == fit.loo().elpd
    for again in (loaded.model.fit, loaded.model.to_pymc, lambda: loaded.model.classical("svd")):
        with pytest.raises(rz.NotApplicableError, match="holds no scans"):
            again()
    with pytest.raises(rz.InputError, match=r"s\d+\.nii has changed or gone"):
        fit.model.fit(**QUICK)


@pytest.mark.parametrize("pool", [False, True])
def test_memory_is_flat_in_the_subjects(pool):
    def peak(subjects):
        tracemalloc.start()
        with as_worker():
            design = {"shape": (12, 12, 12), "scans": 100, "trials": 5, "blobs": 1, "splines": 6}
            rz.ImageFPCA.simulate(seed=0, subjects=subjects, labels=None, pool=pool, **design)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(24) < 1.15 * peak(6)


def test_arrays_need_no_nibabel_and_files_say_what_to_install(monkeypatch, tmp_path):
    path = write(tmp_path / "a.nii", noise(4, 4, 4, 9))
    monkeypatch.setitem(sys.modules, "nibabel", None)
    values = noise(4, 4, 4, 9)
    model = rz.ImageFPCA(values, factors=2)
    values[:] = 0  # The model has its own copy.
    assert len(model.classical().clusters())
    for use in (lambda: rz.ImageFPCA(path), lambda: model.classical().save_maps(tmp_path)):
        with pytest.raises(rz.InputError, match="pip install nibabel"):
            use()


def test_bad_files_are_refused_before_any_work(tmp_path):
    values = noise(5, 5, 5, 20)
    good = write(tmp_path / "good.nii", values)
    whole = good.read_bytes()
    for name, content in {
        "cut.nii": whole[:-700],
        "cut.nii.gz": gzip.compress(whole)[:-700],
        "short.nii.gz": gzip.compress(whole[:-700]),
        "header.nii": whole[:100],
    }.items():
        (tmp_path / name).write_bytes(content)
    cases = {
        "shape 5 × 4 × 5, but The file .* has 5 × 5 × 5": write(tmp_path / "a.nii", values[:, 1:]),
        "affines that differ by up to 90": write(
            tmp_path / "b.nii", values, AFFINE + np.eye(4, k=3) * 90
        ),
        "c.nii is 3D": write(tmp_path / "c.nii", values[..., 0]),
        "has 19 scans, but": write(tmp_path / "d.nii", values[..., 1:]),
        "a TR of 2 s, but .* 2.5 s": write(tmp_path / "e.nii", values, tr=2),
        "cut.nii is truncated.*promises 20.*after 18": tmp_path / "cut.nii",
        "cut.nii.gz is truncated": tmp_path / "cut.nii.gz",
        "short.nii.gz is truncated": tmp_path / "short.nii.gz",
        "header.nii is truncated, or is not NIfTI": tmp_path / "header.nii",
        "There is no file": tmp_path / "none.nii",
        "both named 'good'": good,
        "array of real numbers": None,
    }
    for message, bad in cases.items():
        with pytest.raises(rz.InputError, match=f"(?i){message}"):
            rz.ImageFPCA([good, bad], factors=2)
    values[1, 2, 3, 4] = np.nan
    with pytest.raises(rz.InputError, match=r"nan at voxel \(1, 2, 3\) of scan 4"):
        rz.ImageFPCA(write(tmp_path / "f.nii", values), factors=2).fit()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"events": {"onset": [5, 20, 40, 175]}},
            r"'onset' must fall before.*175 s.*row 3 holds 175",
        ),
        ({"events": {"onset": [5, 20]}}, "'s01' has 2 usable trials"),
        ({"events": {"onset": [5, 5, 20, 40]}}, "2 trials in scan 2"),
        ({"events": {"onset": [5], "subject": ["x"]}}, "must name a subject with an image"),
        ({"events": None}, "Give events"),
        ({"trial_type": "choice"}, "Unknown trial_type 'choice'"),
        ({"labels": {"subject": ["s01"], "age": [3]}}, "exactly one of the columns"),
        ({"factors": 69}, "Use factors=68 or fewer"),
        ({"classify_with": [1, 3]}, "from 1 to factors=2"),
        ({"splines": (4, 4)}, "one for each of three axes"),
        ({"trim": 0.5}, "trim must be"),
        ({"mask": np.ones((8, 9, 6))}, "The mask has shape 8 × 9 × 6"),
        ({"mask": np.zeros((8, 9, 7))}, "1 inside and 0 outside"),
        ({"affine": np.zeros((4, 4))}, "invertible 4 × 4"),
        (
            {"images": noise(4, 4, 4, 70), "repetition_time": None, "splines": 2},
            "no TR. Pass repetition_time=",
        ),
    ],
)
def test_bad_options_and_tables_are_named(model, changes, message):
    with pytest.raises(rz.InputError, match=message):
        rebuilt(model, **changes)


def test_onsets_are_floored_and_overrunning_trials_dropped():
    events = {"onset": [0, 3 * 1.35, 5 * 1.35 - 0.01, 8 * 1.35, 17 * 1.35]}
    with pytest.warns(rz.DataWarning, match="2 trials were left out"):
        model = rz.ImageFPCA(
            noise(4, 4, 4, 20), events, repetition_time=1.35, factors=1, drop_scans=1
        )
    assert model._trials[0].tolist() == [3, 4, 8]


def test_splines_that_nearly_interpolate_are_summed_over_voxels():
    image = noise(14, 14, 1, 20)
    assert rz.ImageFPCA(image, factors=2)._arguments["inner"] == "voxels"
    with pytest.warns(rz.DataWarning, match="nearly interpolate"):
        rz.ImageFPCA(image, factors=2, inner="integral")
