"""RareEventClassifier's time and memory. Each section is a process, so that its peak is its own.

python benchmarks/rare_speed.py transform|posterior [firms]    (400 months; 5,000 firms by default)
"""

import sys

import common

import riskzoo as rz


def large(firms):
    with common.timed() as clock:
        model, _ = rz.RareEventClassifier.simulate(
            seed=1, firms=firms, months=400, bandwidth="rule"
        )
    print(model._notes[-1])
    show("simulate and build", clock)
    return model


def show(what, clock):
    print(f"{what}: {clock.cpu:.1f} CPU s, {clock.wall:.1f} s wall, peak {common.peak_gb():.2f} GB")


def transform(firms=5000):
    classical = large(firms).classical()
    with common.timed() as clock:
        classical.targets()
    show(f"labels at 30 bandwidths, and the rule (ν = {classical.bandwidth})", clock)
    from statsmodels.nonparametric.kernel_regression import KernelReg

    cases = classical._cases
    widths = classical.bandwidth * cases.x.std(axis=0) * len(cases.y) ** (-1 / 12)
    peer = KernelReg(cases.y.astype(float), cases.x, "c" * 8, "lc", bw=widths)
    with common.timed() as theirs:
        peer.fit(cases.x[cases.y][:3])
    ratio = theirs.cpu / 3 * cases.y.sum() / clock.cpu
    print(f"KernelReg at one bandwidth, scaled up from 3 events: {ratio:.0f} times as long")


def posterior(firms=5000):
    model = large(firms)
    with common.timed() as clock:
        fit = model.fit(seed=1, progress=False)
    show("posterior", clock)
    least = fit.diagnose().convergence[["ess_bulk", "ess_tail"]].min(axis=None)
    print(fit.calibration, fit.diagnose(), f"least ESS {least:.0f}", sep="\n")


if __name__ == "__main__":
    {f.__name__: f for f in (transform, posterior)}[sys.argv[1]](*map(int, sys.argv[2:]))
    print(common.hardware())
