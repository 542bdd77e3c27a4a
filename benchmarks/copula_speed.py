"""The loss engine's speed beside plain NumPy simulation, and its memory on a million obligors.

python benchmarks/copula_speed.py ratio [plain scenarios]
python benchmarks/copula_speed.py million [ratings | names | counts] [obligors]
"""

import sys
import warnings

import common
import numpy as np
from scipy import special

import riskzoo as rz
from riskzoo.models.credit.copula.engine import USUAL_DEPTH, Engine
from riskzoo.models.credit.copula.examples import ANNUAL_PD, RATINGS, default_history, loan_table

LEVEL, LOADING = 0.999, 0.2**0.5
SCALE = dict(zip(RATINGS, ANNUAL_PD, strict=True))


def book(count):
    rng = np.random.default_rng(0)
    return loan_table(rng, count).assign(loading=rng.uniform(0.3, 0.6, count))


def counts():
    return default_history(np.random.default_rng(0), 20, 2000, 0.1)


def plain_losses(table, alpha, pd, scenarios):
    """Vectorised plain simulation in float32. `alpha` and `pd` are (draw, column).

    With a column for each rating, it compares uniforms with five conditional PDs; with one for
    each obligor, normals with thresholds. Each is the faster way for its case.
    """
    rng, losses = np.random.default_rng(1), []
    table = table.iloc[np.argsort(table["rating"].map(RATINGS.index), kind="stable")]
    size = (table["exposure"] * (1 - table["recovery"])).to_numpy(np.float32)
    members = table["rating"].value_counts()[list(RATINGS)].to_numpy()
    by_name = pd.shape[1] == len(table)
    if by_name:
        alpha, pd = alpha[:, table.index - 1], pd[:, table.index - 1]
    a, b = (np.float32(x / np.sqrt(1 - alpha**2)) for x in (special.ndtri(pd), alpha))
    for _ in range(scenarios // 50):
        draw = rng.integers(len(a), size=50) if len(a) > 1 else slice(None)
        score = a[draw] - b[draw] * rng.standard_normal((50, 1), np.float32)
        if by_name:
            hit = rng.standard_normal((50, len(size)), np.float32) < score
        else:
            hit = rng.random((50, len(size)), np.float32) < special.ndtr(score).repeat(members, 1)
        losses.append(hit @ size)
    return np.concatenate(losses)


def ratio(scenarios=100_000):
    """CPU seconds that each method needs for a 1% standard error in the 99.9% VaR."""
    table, scenarios = book(10_000), int(scenarios)
    rz.CopulaDefaultModel(table.head(5), 0.3, rating_pd=SCALE).fit(seed=0)  # Compiles.
    each = table["rating"].map(SCALE).to_numpy()[None]
    cases = {
        "five ratings": (LOADING, np.full((1, 5), LOADING), ANNUAL_PD[None]),
        "a loading per name": ("loading", table["loading"].to_numpy()[None], each),
    }
    for name, (dependence, alpha, pd) in cases.items():
        found = []
        with common.timed() as ours:
            for seed in range(40):
                model = rz.CopulaDefaultModel(
                    table, dependence, "FC", rating_pd=SCALE, simulations=2048
                )
                found.append(model.fit(seed=seed, cores=1).risk(LEVEL)["VaR"].item())
        fit = rz.CopulaDefaultModel(table, dependence, "FC", rating_pd=SCALE).fit(seed=0)
        compare(name, fit, table, alpha, pd, scenarios, ours.cpu / 40, found)

    model = rz.CopulaDefaultModel(table, counts(), "FC")
    with common.timed() as whole:
        fit = model.fit(seed=0, cores=1, progress=False)
    law, found = fit._law(), []
    with common.timed() as ours:
        for seed in range(20):
            run = type(fit.run)(**{**vars(fit.run), "seed": seed})
            found.append(Engine(law, run, USUAL_DEPTH, 8192).predictive().measures(LEVEL).var)
    alpha, pd = law.draws.alpha[:, 0], law.draws.rating_pd
    compare("predictive, from counts", fit, table, alpha, pd, scenarios, ours.cpu / 20, found)

    engine = Engine(law, fit.run, USUAL_DEPTH, 2048)
    with common.timed() as by_draw:
        engine.posterior([LEVEL])
    fixed = rz.CopulaDefaultModel(table, np.sqrt(0.1), "FC", rating_pd=SCALE).fit(seed=0)
    with common.timed() as plain:
        plain_losses(table, alpha[:1], pd[:1], 10_000)
    errors = []
    for seed in range(20):
        engine.run = type(fit.run)(**{**vars(fit.run), "seed": seed})
        errors.append(np.quantile(engine.posterior([LEVEL])[1], [0.05, 0.95]))
    error = (np.std(errors, axis=0, ddof=1) / np.mean(errors, axis=0)).max()
    needed = 200 * plain.cpu / 10_000 * plain_variance(fixed) / max(error, 0.01) ** 2
    print(
        f"VaR under each of 200 draws: {by_draw.cpu:.2f} s, interval ends to {error:.2%}; plain "
        f"would take {needed:,.0f} s at that error or 1%: {needed / by_draw.cpu:,.0f}x. "
        f"The whole default fit, with NUTS, takes {whole.cpu:.1f} s."
    )


def plain_variance(fit):
    """Scenarios times the squared relative error of plain simulation's VaR, from the density."""
    low, var, high = fit._tail(LEVEL).quantile((1 - LEVEL) * np.array([1.2, 1, 0.8]))
    density = 0.4 * (1 - LEVEL) / (high - low)
    return LEVEL * (1 - LEVEL) / (density * var) ** 2


def compare(name, fit, table, alpha, pd, scenarios, seconds, found):
    with common.timed() as plain:
        losses = plain_losses(table, alpha, pd, scenarios)
    error, theirs = np.std(found, ddof=1) / np.mean(found), np.sqrt(plain_variance(fit) / scenarios)
    # No credit is taken for an error below 1%.
    ours, needed = seconds * max(error / 0.01, 1) ** 2, plain.cpu * (theirs / 0.01) ** 2
    print(
        f"{name}: {seconds:.3f} s for {error:.2%}; plain {plain.cpu:.1f} s for {theirs:.2%} "
        f"(VaR ratio {np.quantile(losses, LEVEL) / np.mean(found):.3f}). To 1%: {ours:.3f} s "
        f"against {needed:.0f} s, {needed / ours:,.0f}x."
    )


def million(case="ratings", obligors=1_000_000):
    table = book(int(obligors))
    rz.CopulaDefaultModel(table.head(5), 0.3, rating_pd=SCALE).fit(seed=0).contributions()
    with common.timed() as fitting:
        if case == "counts":
            model = rz.CopulaDefaultModel(table, counts())
        else:
            dependence = {"ratings": LOADING, "names": "loading"}[case]
            model = rz.CopulaDefaultModel(table, dependence, rating_pd=SCALE)
        fit = model.fit(seed=0, progress=False)
        risk = fit.risk(LEVEL).iloc[0]
    with common.timed() as parts:
        total = fit.contributions(LEVEL)["ES"].sum()
    print(
        f"{case}: fit {fitting.cpu:.0f} CPU s ({fitting.wall:.0f} s wall), contributions "
        f"{parts.cpu:.0f} CPU s ({parts.wall:.0f} s wall), peak {common.peak_gb():.2f} GB; VaR to "
        f"{risk['VaR_mcse'] / risk['VaR']:.2%}; contributions / ES = {total / risk['ES']:.9f}"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", rz.FitWarning)
    {"ratio": ratio, "million": million}[sys.argv[1]](*sys.argv[2:])
    print(common.hardware())
