"""AdaptiveCIR's numerics, against statsmodels, SciPy, enumeration and NUTS."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import riskzoo as rz
from riskzoo.inference.draws import stacked
from riskzoo.inference.windows import select_window, window_risk
from riskzoo.models.likelihoods import cir_transition
from riskzoo.models.series.cir import changepoints, local
from riskzoo.models.series.cir.history import running_sums

RATES = rz.datasets.load("us_rates")["r3"]
LEVELS = RATES.to_numpy()


def wls(rates):
    return sm.WLS(np.diff(rates), sm.add_constant(rates[:-1]), weights=1 / rates[:-1]).fit()


@given(start=st.integers(0, 400), n=st.integers(6, 130))
def test_a_window_is_weighted_least_squares(start, n):
    rates, sums = LEVELS[start : start + n + 1], running_sums(LEVELS)
    a, b, sigma = local.estimates(sums, np.array([start]), np.array([start + n]), 0.0)[0]
    theirs, x = wls(rates), rates[:-1]
    np.testing.assert_allclose([a, b], theirs.params, atol=1e-8)
    ours = stats.norm.logpdf(np.diff(rates), a + b * x, sigma * np.sqrt(x)).sum()
    assert ours == pytest.approx(theirs.llf, abs=1e-8)


def test_statistics_choice_and_errors_match_statsmodels():
    lengths = [24, 30, 40, 52, 70]
    paper = rz.AdaptiveCIR(RATES, windows=lengths).classical(simulations=500)
    for end in (150, 400, 530):
        past, tests = LEVELS[: end + 1], []
        for short, long, whole in zip(lengths, lengths[1:], lengths[2:], strict=False):
            splits = [
                wls(past[-j - 1 :]).llf + wls(past[-whole - 1 : -j]).llf for j in range(short, long)
            ]
            tests.append(max(splits) - wls(past[-whole - 1 :]).llf)
        np.testing.assert_allclose(paper.statistics().loc[RATES.index[end]], tests, atol=1e-7)
        passed = [*(np.array(tests) <= paper.critical_values()["critical"]), False]
        window = lengths[passed.index(False)]
        assert paper.path().loc[RATES.index[end], "window"] == window
    theirs = wls(past[-window - 1 :]).bse * np.sqrt((window - 2) / window)
    np.testing.assert_allclose(paper.summary().loc[["a", "b"], "se"], theirs)


def test_critical_values_keep_their_promise_on_fresh_paths():
    lengths = tuple(int(60 * 1.25**k) for k in range(15))
    null = local.Null(5.2 / 1.6, 0.0015, 0.059 / 1.6**0.5)
    found = local.calibrate(null, lengths, 0.5, 0.2, 5000, 0)
    tests, losses, bound = local.null_cases(null, lengths, 0.5, 3000, np.random.default_rng(1))
    chosen = select_window(tests, found.critical)
    last = np.where(chosen < 13, losses[np.arange(3000), -1, chosen], 0)
    assert (np.diff(found.critical) <= 0).all()
    assert 1.3 < bound < 1.55
    assert (window_risk(chosen, losses) <= 0.2 * bound + 3 * last.std() / 3000**0.5).all()
    assert last.mean() > 0.1 * bound
    assert (chosen == 13).mean() > 0.9


def test_far_from_a_unit_root_the_risk_bound_is_chi_squared():
    null, rng = local.Null(1.0, 0.5, 0.05), np.random.default_rng(0)
    bound = local.null_cases(null, (300, 400, 410), 0.5, 2000, rng)[2]
    assert bound == pytest.approx(stats.chi2(3).expect(lambda x: np.sqrt(x / 2)), abs=0.035)


def test_training_too_short_to_show_reversion_gets_the_stricter_null():
    def critical(theta):
        model, _ = rz.AdaptiveCIR.simulate(seed=0, regimes=[theta], length=300, K=6)
        return model.classical(simulations=1000).critical_values()["critical"].mean()

    assert critical((0.0024, -0.0015, 0.059)) > critical((1.0, -0.2, 0.059)) + 1


def test_the_bill_rate(reference_data):
    paper = rz.AdaptiveCIR(reference_data("adaptive_cir/dtb3.csv"), zeros="drop", K=4).classical(
        simulations=100
    )
    expected = {
        (None, None): (0.00226, -0.00154, 0.05915),
        (None, "2007-07"): (0.00093, -0.00031, 0.02289),
        ("2007-08", "2009"): (0.00891, -0.01315, 0.13256),
        ("2010", None): (0.00295, -0.03498, 0.04397),
    }
    for period, values in expected.items():
        assert paper.constant(*period).iloc[:3].tolist() == pytest.approx(values, abs=1e-5)
    tests = paper.statistics().loc["2007-06-29"].iloc[:4]
    np.testing.assert_allclose(tests, [13.344, 23.096, 13.339, 14.115], atol=0.01)


class Enumerated:
    """Every partition of a short series, scored by SciPy's multivariate t."""

    precision, shape, scale = np.array([[0.05, 0.1], [0.1, 2.0]]), 1.5, 0.05
    hazards, shortest, rates = np.array([0.05, 0.4]), 3, LEVELS[388:403]

    def __init__(self):
        prior = self.precision, self.shape, self.scale, self.hazards, self.shortest
        self.problem = changepoints.make_problem(running_sums(self.rates), *prior)
        self.state = changepoints.forward(self.problem)
        self.evidence = {(s, t): self.segment(s, t) for t in range(15) for s in range(t)}

    def regression(self, start, end):
        root = np.sqrt(self.rates[start:end])
        return np.c_[1 / root, root], np.diff(self.rates)[start:end] / root

    def segment(self, start, end):
        x, y = self.regression(start, end)
        spread = np.eye(end - start) + x @ np.linalg.solve(self.precision, x.T)
        return stats.multivariate_t(
            shape=spread * self.scale / self.shape, df=2 * self.shape
        ).logpdf(y)

    def partitions(self, end, start=0):
        yield (start,)
        for split in range(start + self.shortest, end):
            yield from ((start, *rest) for rest in self.partitions(end, split))

    def joint(self, end):
        table = {}
        for starts in self.partitions(end):
            lengths = np.diff([*starts, end])
            data = sum(self.evidence[s, s + n] for s, n in zip(starts, lengths, strict=True))
            for j, p in enumerate(self.hazards):
                law = stats.geom(p, loc=self.shortest - 1)
                prior = law.logpmf(lengths[:-1]).sum() + law.logsf(lengths[-1] - 1)
                table[j, starts] = data + prior - np.log(2)
        return table


@pytest.fixture(scope="module")
def small():
    return Enumerated()


def test_the_recursion_is_the_sum_over_all_partitions(small):
    for end in (1, 2, 3, 4, 7, 14):
        total = special.logsumexp(list(small.joint(end).values()))
        assert small.state.evidence[end] == pytest.approx(total, abs=1e-10)
    unbroken = [small.evidence[0, end] for end in range(1, 15)]
    np.testing.assert_allclose(changepoints.unbroken_evidence(small.problem)[1:], unbroken)


def test_sampled_partitions_and_filtered_ages_have_the_enumerated_law(small):
    joint, count, rng = small.joint(14), 20_000, np.random.default_rng(0)
    exact = dict(zip(joint, special.softmax(list(joint.values())), strict=True))
    hazard, rows = changepoints.backward(small.problem, small.state, count, rng)
    starts = [[] for _ in hazard]
    for draw, start in rows[::-1, :2].astype(int).tolist():
        starts[draw].append(start)
    seen = pd.Series(list(zip(hazard, map(tuple, starts), strict=True))).value_counts().to_dict()
    assert set(seen) <= set(exact)
    assert sum(p > 0.01 for p in exact.values()) > 5
    for key, p in exact.items():
        assert abs(seen.get(key, 0) - count * p) < 4 * np.sqrt(count * p) + 2
    joint, ages = small.joint(11), np.zeros(12)
    np.add.at(ages, [11 - key[1][-1] for key in joint], special.softmax(list(joint.values())))
    replay = changepoints.replay(
        small.problem, small.state, small.rates, np.array([11]), 1, count, rng
    )
    drawn = next(replay)[1][0, 3].astype(int)
    np.testing.assert_allclose(np.bincount(drawn, minlength=12) / count, ages, atol=0.012)


@pytest.fixture(scope="module")
def unbroken():
    model = rz.AdaptiveCIR(RATES.iloc[-80:], min_segment=1000, horizon=1)
    return model.fit(seed=1, draws=8000, progress=False)


def test_without_breaks_draws_and_scores_are_conjugate(unbroken):
    priors, rates = unbroken.model.priors, LEVELS[-80:]

    def posterior(rates):
        root = np.sqrt(rates[:-1])
        x, y = np.c_[1 / root, root], np.diff(rates) / root
        inverse = np.linalg.inv(priors["drift"]["tau"] + x.T @ x)
        mean, shape = inverse @ x.T @ y, 1 + len(y) / 2
        scale = priors["sigma_squared"]["beta"] + (y @ y - y @ x @ mean) / 2
        z, last = np.array([1, rates[-1]]), rates[-1]
        ahead = stats.t(
            2 * shape, last + z @ mean, np.sqrt(scale / shape * (last + z @ inverse @ z))
        )
        return stats.invgamma(shape, scale=scale), mean, inverse, ahead

    variance, mean, inverse, ahead = posterior(rates)
    a, b, sigma = (stacked(unbroken.posterior[name]) for name in ("a", "b", "sigma"))
    scores = np.linalg.solve(np.linalg.cholesky(inverse), (np.c_[a, b] - mean).T / sigma)
    assert stats.kstest(sigma**2, variance.cdf).pvalue > 0.001
    assert all(stats.kstest(score, "norm").pvalue > 0.001 for score in scores)
    assert stats.kstest(stacked(unbroken.posterior["forecast"])[:, 0], ahead.cdf).pvalue > 0.001
    expected = posterior(rates[:-1])[3].logpdf(rates[-1])
    np.testing.assert_allclose(unbroken.log_scores().iloc[-1], expected)


def test_paths_follow_the_regime_until_it_may_break():
    today, paths = np.tile([[0.4], [-0.1], [1e-6], [17], [0.5]], 4000), np.empty((4, 4000))
    changepoints.project(20, 8.0, today, paths, np.random.default_rng(0))
    np.testing.assert_allclose(
        paths[:3].T, np.tile(4 + 4 * 0.9 ** np.arange(1, 4), (4000, 1)), 1e-5
    )
    assert (np.abs(paths[3] - paths[2]) < 0.01).mean() == pytest.approx(0.5, abs=0.03)


def test_pymc_form_splits_at_the_given_dates():
    twin = rz.AdaptiveCIR(RATES).to_pymc(breaks=["1979-10-31", "1982-10"])
    regime = pd.Series(twin["regime_of"].get_value(), RATES.index[1:])
    assert regime[["1979-09-30", "1979-10-31", "1982-09-30", "1982-10-31"]].tolist() == [0, 1, 1, 2]


@pytest.mark.slow
def test_nuts_agrees_without_breaks(unbroken):
    twin = unbroken.model.to_pymc()
    theirs = pm.sample(2000, model=twin, chains=2, cores=1, random_seed=1, quiet=True).posterior
    for name in ("a", "b", "sigma"):
        ours = unbroken.summary().loc[name]
        assert float(theirs[name].mean()) == pytest.approx(ours["mean"], abs=0.2 * ours["sd"])
        assert float(theirs[name].std()) == pytest.approx(ours["sd"], rel=0.12)


@pytest.fixture(scope="module")
def densities():
    inputs, outputs = pt.dscalars("rate", "previous", "a", "b", "sigma"), []
    with pm.Model():
        for method in ("exact", "euler"):
            rv = cir_transition(method, *inputs[1:], method=method)
            outputs.append(pm.logp(rv, inputs[0]))
    gradient = pt.stack(pt.grad(outputs[0], inputs[2:]))
    return [pytensor.function(inputs, out, mode="FAST_COMPILE") for out in (outputs, gradient)]


def exact_law(previous, a, b, sigma):
    c = -2 * b / (sigma**2 * (1 - np.exp(b)))
    return stats.ncx2(4 * a / sigma**2, 2 * c * previous * np.exp(b), scale=1 / (2 * c))


@given(
    previous=st.floats(-2, 1).map(lambda x: 10**x),
    a=st.floats(-4, -0.5).map(lambda x: 10**x),
    b=st.floats(-0.5, 0.05).filter(lambda b: abs(b) > 1e-5),
    sigma=st.floats(-1.5, 0).map(lambda x: 10**x),
    z=st.floats(-3, 3),
)
def test_transition_densities_match_scipy(densities, previous, a, b, sigma, z):
    law = exact_law(previous, a, b, sigma)
    rate = abs(law.mean() + z * law.std())
    exact, euler = densities[0](rate, previous, a, b, sigma)
    assert exact == pytest.approx(law.logpdf(rate), abs=1e-6)
    normal = stats.norm(a + (1 + b) * previous, sigma * np.sqrt(previous))
    assert euler == pytest.approx(normal.logpdf(rate))


@pytest.mark.parametrize(
    "point",
    [(5.1, 5.0, 0.533, -0.103, 0.022), (0.02, 0.01, 0.002, -0.03, 0.1), (5, 5, 0.01, 0, 0.1)],
)
def test_the_exact_density_has_the_right_gradient(densities, point):
    steps = 1e-7 * np.eye(5)[2:]
    slopes = [(densities[0](*(point + h))[0] - densities[0](*(point - h))[0]) / 2e-7 for h in steps]
    np.testing.assert_allclose(densities[1](*point), slopes, rtol=1e-3, atol=1e-4)


def test_exact_draws_follow_the_law_and_zeros_are_refused():
    with pm.Model():
        rv = cir_transition("r", np.full(3000, 0.05), 0.004, -0.2, 0.15, method="exact")
        with pytest.raises(rz.InputError, match="previous must hold positive rates, but holds 0"):
            cir_transition("bad", [1.0, 0.0], 0.1, -0.1, 0.1, observed=[1.0, 1.0])
    drawn = pm.draw(rv, random_seed=1, mode="FAST_COMPILE")
    assert stats.kstest(drawn, exact_law(0.05, 0.004, -0.2, 0.15).cdf).pvalue > 0.001


@pytest.mark.slow
def test_nuts_recovers_the_exact_model_where_euler_is_biased():
    rng, rates = np.random.default_rng(0), [1.0]
    for _ in range(400):
        rates.append(exact_law(rates[-1], 0.8, -0.8, 0.5).rvs(random_state=rng))
    with pm.Model():
        a, kappa, sigma = (pm.HalfNormal(name, 2) for name in ("a", "kappa", "sigma"))
        cir_transition("r", rates[:-1], a, -kappa, sigma, method="exact", observed=rates[1:])
        draws = pm.sample(300, tune=300, chains=1, random_seed=1, quiet=True).posterior
    for name, truth in {"a": 0.8, "kappa": 0.8, "sigma": 0.5}.items():
        assert abs(draws[name].mean() - truth) < 3 * draws[name].std()
    assert np.sqrt(wls(np.array(rates)).scale) < 0.45
