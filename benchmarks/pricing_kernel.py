"""The figures on the page of PricingKernel.

uv run python benchmarks/pricing_kernel.py [real] [paper] [coverage] [narrow] [--replications N]
uv run python benchmarks/pricing_kernel.py mixing
uv run --with cvxpy python benchmarks/pricing_kernel.py peer
"""

import argparse
import warnings

import common
import numpy as np
import pandas as pd

import riskzoo as rz
from riskzoo.models.markets.pricing_kernel import simulation

SHORT = {"draws": 300, "tune": 150, "chains": 1}


def real(_):
    """S&P 500 options of 19 April 2013, which are not distributed with riskzoo."""
    path = common.REFERENCE_DATA / "pricing_kernel" / "spx_options_2013-04-19.csv"
    if not path.exists():
        print(f"Skipped: {path} is missing.")
        return
    model = rz.PricingKernel(
        path, rz.datasets.load("sp500")["SP500"], horizon=43, as_of="2013-04-19"
    )
    rz.PricingKernel.example(small=True).fit(seed=1, draws=10, tune=10, chains=1)
    with common.timed() as first:
        sieve = model.classical()
    with common.timed() as second:
        sieve.summary()
    with common.timed() as third:
        fit = model.fit(seed=1, progress=False)
    print(
        f"CPU s: sieve {first.cpu:.2f}, its bootstrap {second.cpu:.2f}, posterior {third.cpu:.1f}"
    )
    print(fit.diagnose(), f"Least ESS {fit.diagnose().convergence['ess_bulk'].min():.0f}")
    gap = np.abs(fit.posterior["mean"][..., 0] / model.forward - 1).max().item()
    print(f"Largest relative gap to the forward {gap:.1e}; penalty {sieve.relative_penalty:.2g}")
    fixed = model.classical(penalty=1e-6 * model.forward**2)
    for name, result in {"1e-6": fixed, "cv": sieve, "posterior": fit}.items():
        quotes, centre = result.quotes(), result.summary().iloc[:, 0]
        row = [quotes["inside"].mean(), np.sqrt(np.mean(quotes["residual"] ** 2))]
        row += [centre[f"{x}[risk-neutral]"] for x in ("sd", "skewness", "kurtosis")]
        row += [result.tails(0.9)["q"].item(), *result.kernel([0.9, 1, 1.1])["kernel"]]
        print(
            name, "inside, rmse, sd, skewness, kurtosis, tail, kernel:", np.round(row, 3).tolist()
        )


def peer(_):
    """The example's sieve at one penalty, beside the same convex problem in CVXPY."""
    import cvxpy as cp

    model, relative = rz.PricingKernel.example(), 1e-6
    with common.timed() as ours:
        sieve = model.classical(penalty=relative * model.forward**2)
    chain, nodes = model._chain, model._history.sample
    design, n = model._history.on_sample().design(chain.strikes) / model.forward, len(nodes)
    with common.timed() as theirs:
        scaled = cp.Variable(n)
        errors = (chain.calls / model.forward - design @ scaled / n) / np.sqrt(relative)
        loss = cp.sum_squares(errors) / len(design) - cp.mean(cp.log(scaled))
        exact = [cp.mean(scaled) == 1, (nodes / model.forward - 1) @ scaled == 0]
        cp.Problem(cp.Minimize(n * loss), exact).solve(solver="CLARABEL")
    gap = np.abs(scaled.value / n / sieve.weights() - 1).max()
    print(f"riskzoo {ours.cpu:.3f} CPU s, CVXPY with Clarabel {theirs.cpu:.2f}")
    print(f"{theirs.cpu / ours.cpu:.0f} times as fast; largest relative gap in a weight {gap:.1e}")


def paper(_):
    """The paper's Figure 7: the density's root mean squared error, over 20 samples."""
    x = np.linspace(0, 16, 201)
    for beta in (1.0, 0.7):
        truth, errors = simulation.paper(np.random.default_rng(), 30, 10, beta)[1].density(x), []
        for seed in range(20):
            model, _ = rz.PricingKernel.simulate(seed=seed, design="paper", beta=beta)
            fits = [model.classical(penalty=alpha) for alpha in (1e-6, 0.1, 1, "cv")]
            curves = [sieve._centre.q.density(x)[0] for sieve in fits]
            curves += [fits[0].benchmark(x, bandwidth=width) for width in (0.4, 0.6, 0.9, 1.3, 2)]
            rmse = np.sqrt(np.mean((np.array(curves) - truth) ** 2, axis=1))
            errors.append([*rmse[:4], rmse[4:].min()])
        table = pd.DataFrame(errors, columns=["1e-6", "0.1", "1", "cv", "best local cubic"])
        print(f"beta = {beta}\n{table.agg(['mean', 'sem']).round(4)}")


class Narrow(rz.PricingKernel):
    """The same market, quoted only within 6% of the spot."""

    @classmethod
    def simulate(cls, *, seed):
        model, truth = rz.PricingKernel.simulate(seed=seed)
        quotes = model._arguments["quotes"].query("1410 < strike < 1590")
        kept = ("sd", "skewness", "kurtosis", "tail_probability", "quantile", "kernel")
        return rz.PricingKernel(**model._arguments | {"quotes": quotes}), {
            x: truth[x] for x in kept
        }


def coverage(replications, model=rz.PricingKernel):
    study = rz.coverage(model, replications, fit=SHORT, workers=1, progress=False)
    runs = study.replications.reset_index()
    runs["measure"] = runs["quantity"].str.extract("(risk-neutral|historical)")[0].fillna("ratio")
    each = runs.groupby(["measure", "variable", "replication"])["covered"].mean()
    print((100 * each.groupby(["measure", "variable"]).agg(["mean", "sem"])).round())
    print(study.summary("variable").round(3), f"\n{len(study.failures)} errors")
    print(study.summary()["coverage"].filter(regex="^(tail|quantile)").to_string())


def narrow(replications):
    coverage(replications, Narrow)


def mixing(_):
    """How often default fits to a narrow chain fail their checks."""
    for seed in range(10):
        with common.timed() as clock:
            fit = Narrow.simulate(seed=seed)[0].fit(seed=seed, progress=False)
        found = [f"{x.level}: {x.topic}" for x in fit.diagnose().findings]
        print(f"{clock.cpu:.0f} CPU s, ok={fit.diagnose().ok}, {found}", flush=True)


if __name__ == "__main__":
    sections = {
        section.__name__: section for section in (real, peer, paper, coverage, narrow, mixing)
    }
    parser = argparse.ArgumentParser()
    parser.add_argument("sections", nargs="*", choices=sections)
    parser.add_argument("--replications", type=int, default=150)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    print(common.hardware())
    for name in arguments.sections or ("real", "paper", "coverage", "narrow"):
        sections[name](arguments.replications)
