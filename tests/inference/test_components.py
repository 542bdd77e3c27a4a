import numpy as np
import pytest
from scipy import integrate
from sklearn.decomposition import PCA

from riskzoo.inference import components, splines


@pytest.mark.parametrize("shape", [(8, 30), (30, 8)])
def test_curve_components_equal_pca(shape):
    curves = np.random.default_rng(0).normal(size=shape)
    centred, peer = curves - curves.mean(axis=0), PCA(5).fit(curves)
    found = components.curve_components(centred)
    assert len(found.variances) == min(shape[0] - 1, shape[1])
    np.testing.assert_allclose(found.shares[:5], peer.explained_variance_ratio_)
    np.testing.assert_allclose(found.functions[:, :5].T, peer.components_ * shape[1] ** 0.5)
    np.testing.assert_allclose(found.scores(centred).var(axis=0), found.variances)
    assert found.count(found.shares[:3].sum()) == 3


def test_brownian_motion_has_its_known_eigenvalues():
    nodes, weights = np.polynomial.legendre.leggauss(150)
    t = (nodes + 1) / 2
    found = components.covariance_components(np.minimum.outer(t, t), weights / 2)
    np.testing.assert_allclose(found.variances[:3], (np.pi * np.r_[0.5:3]) ** -2, rtol=2e-3)
    np.testing.assert_allclose(found.functions[:, 0], 2**0.5 * np.sin(np.pi * t / 2), atol=1e-3)


def test_rotated_factors_come_back_to_the_reference():
    rng = np.random.default_rng(1)
    left, right, turns = (rng.normal(size=size) for size in [(20, 3), (12, 3), (5, 3, 3)])
    u, values, v = np.linalg.svd(left @ right.T)
    order = [2, 0, 1]
    us, ds, vs = components.principal_axes(left @ turns, right @ np.linalg.inv(turns).mT)
    paired = components.match(vs, v[order].T)
    np.testing.assert_allclose(ds, np.tile(values[:3], (5, 1)))
    np.testing.assert_allclose(paired.cosines, 1)
    np.testing.assert_allclose(paired.apply(us), np.tile(u[:, order], (5, 1, 1)), atol=1e-10)


def test_spline_gram_is_the_integral():
    basis = splines.clamped_splines(7, 1, 91)
    exact = integrate.quad_vec(lambda x: np.outer(basis(x), basis(x)), 1, 91, points=basis.t)[0]
    np.testing.assert_allclose(splines.spline_gram(basis), exact, atol=1e-10)


def test_tensor_penalty_sums_squared_differences():
    weights = np.random.default_rng(2).normal(size=(4, 6))
    expected = sum((np.diff(weights, 2, axis) ** 2).sum() for axis in (0, 1))
    flat = weights.ravel()
    assert flat @ splines.difference_penalty(4, 6) @ flat == pytest.approx(expected)
