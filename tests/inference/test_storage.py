import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.toy import Toy

import riskzoo as rz
from riskzoo.inference import storage
from riskzoo.inference.codec import decode, encode

DATA = rz.datasets.load("engel").head(24)
INDEXES = {
    "zoned": pd.date_range("2020-03-20", periods=24, tz="Europe/Berlin", name="a/b"),
    "periods": pd.period_range("2020-01", periods=24, freq="M"),
    "nested": pd.MultiIndex.from_product([["a", "b"], range(12)], names=["firm", None]),
    "repeated": pd.Index(["é/1", "b"] * 12),
    "categorical": pd.CategoricalIndex(list("abc") * 8),
}


@pytest.fixture(autouse=True)
def toy_in_the_catalog(monkeypatch):
    monkeypatch.setattr(rz, "__all__", [*rz.__all__, "Toy"])
    monkeypatch.setattr(rz, "Toy", Toy, raising=False)


@pytest.fixture(scope="module")
def fit():
    return Toy("foodexp ~ income", DATA).fit(seed=1)


def test_tables_keep_their_types():
    table = pd.DataFrame(
        {
            "P/E": pd.array([1, None], dtype="Int64"),
            0: pd.Categorical([3, 1], categories=[3, 2, 1], ordered=True),
            "grade": pd.Categorical(["B", "A"], categories=["B", "C", "A"]),
            "when": pd.to_datetime(["2020-01-01", None]).tz_localize("Asia/Tokyo"),
        }
    )
    plain = {(1, "a"): [np.inf, None, 2**70], 0.5: pd.Timestamp("2020-01-02")}
    found = decode(encode([table, plain], parts := []), parts.__getitem__)
    pd.testing.assert_frame_equal(found[0], table)
    assert found[1] == plain


@pytest.mark.parametrize("kind", INDEXES)
def test_row_labels_survive(kind, tmp_path):
    fit = Toy("foodexp ~ income", DATA.set_axis(INDEXES[kind])).fit(seed=1)
    fit.add_log_likelihood()
    loaded = rz.load(fit.save(tmp_path / "fit.nc"))
    xr.testing.assert_identical(loaded.idata, fit.idata)
    pd.testing.assert_frame_equal(loaded.predict(), fit.predict())


def test_binned_columns_keep_their_order(tmp_path):
    binned = DATA.assign(band=pd.cut(DATA["income"], [0, 600, 1000, 5000]))
    loaded = rz.load(Toy("foodexp ~ band", binned).fit(seed=1).save(tmp_path / "fit.nc"))
    assert list(loaded.summary().index[1:]) == [
        "beta[band[T.(600, 1000]]]",
        "beta[band[T.(1000, 5000]]]",
    ]
    pd.testing.assert_frame_equal(loaded.predict(binned), loaded.predict())


def test_an_input_fit_is_kept_and_a_callable_only_named(fit, tmp_path):
    outer = Toy("foodexp ~ 1", DATA, tag=fit).fit(seed=2)
    inner = rz.load(outer.save(tmp_path / "fit.nc")).model._arguments["tag"]
    assert inner.posterior.identical(fit.posterior)
    loaded = rz.load(Toy("foodexp ~ 1", DATA, tag=np.median).fit(seed=2).save(tmp_path / "fit.nc"))
    with pytest.raises(rz.NotApplicableError, match=r"median.*cannot refit"):
        loaded.model.fit()


def test_a_failed_save_leaves_the_old_file_whole(fit, tmp_path, monkeypatch):
    path = fit.save(tmp_path / "fit.nc")
    before = path.read_bytes()

    def full_disk(self, target, **options):
        target.write_bytes(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(xr.DataTree, "to_netcdf", full_disk)
    with pytest.raises(rz.StorageError, match="No space left"):
        fit.save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(rz.StorageError, match="does not exist"):
        fit.save(tmp_path / "absent" / "fit.nc")


def test_damaged_foreign_and_newer_files_are_refused(fit, tmp_path):
    path = fit.save(tmp_path / "fit.nc")
    whole = path.read_bytes()
    one_draw = fit.posterior["beta"][1, 5, 0].to_numpy().tobytes()
    assert one_draw in whole
    for content in (whole[: len(whole) // 2], b"not a fit", whole.replace(one_draw, bytes(8))):
        path.write_bytes(content)
        with pytest.raises(rz.StorageError, match="damaged"):
            rz.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["riskzoo_format"] = storage.FORMAT_VERSION + 1
    with pytest.raises(rz.StorageError, match="Upgrade riskzoo"):
        rz.load(path)
    fit.idata.to_netcdf(path, engine="h5netcdf")
    with pytest.raises(rz.StorageError, match=r"not written by fit\.save"):
        rz.load(path)


def test_a_file_cannot_name_other_classes_or_code(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = Toy("foodexp ~ income", DATA).fit(seed=1)
    fit.model._arguments["formula"] = "foodexp ~ I(open('made', 'w'))"
    with pytest.raises(rz.StorageError, match="Unknown transform 'open'"):
        rz.load(fit.save("fit.nc"))
    assert not (tmp_path / "made").exists()
    stranger = type("read_table", (Toy,), {}).example().fit(seed=1)
    with pytest.raises(rz.StorageError, match=r"not in riskzoo\.catalog"):
        rz.load(stranger.save("fit.nc"))


def test_a_checkpoint_keeps_whole_fits(fit, tmp_path):
    def run():
        splits = rz.splits.replications(2)
        return rz.run(
            lambda task: Toy.example().fit(seed=task.seed), splits, workers=1, checkpoint=tmp_path
        )

    first = run()
    written = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    assert run()[1].posterior.identical(first[1].posterior)
    assert {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()} == written
