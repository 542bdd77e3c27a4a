import numpy as np
import pytest

from riskzoo.inference.windows import calibrate_windows, select_window, window_risk

SIZES = np.array([4, 8, 16, 32, 64])


def nested_means(seed, cases):
    """Likelihood ratios between the means of nested windows of white noise."""
    means = (
        np.random.default_rng(seed).normal(size=(cases, 64)).cumsum(axis=1)[:, SIZES - 1] / SIZES
    )
    ratios = SIZES[:, None] * (means[:, :, None] - means[:, None, :]) ** 2 / 2
    return ratios[:, :-1, 1:], np.sqrt(ratios)


def by_hand(statistics, thresholds):
    for j in range(len(thresholds)):
        if statistics.ndim == 1:
            if not statistics[j] <= thresholds[j]:
                return j
        elif any(statistics[k, j] > thresholds[k] for k in range(j + 1)):
            return j
    return len(thresholds)


def test_the_search_stops_at_the_first_rejection_or_untestable_step():
    statistics = np.array([[1, 1, 1], [1, 3, 1], [3, 1, 1], [1, 2, np.nan]])
    assert select_window(statistics, np.full(3, 2.0)).tolist() == [3, 1, 0, 2]


@pytest.mark.parametrize("cumulative", [True, False])
@pytest.mark.parametrize("pairwise", [True, False])
def test_thresholds_equal_a_plain_search(pairwise, cumulative):
    statistics, losses = nested_means(1, 60)
    statistics = statistics if pairwise else np.diagonal(statistics, axis1=1, axis2=2)

    def risk(thresholds):
        chosen = [by_hand(case, thresholds) for case in statistics]
        rows = [
            [loss[m, min(m, k)] for m in range(5)] for loss, k in zip(losses, chosen, strict=True)
        ]
        return np.mean(rows, axis=0)

    expected = np.full(4, np.inf)
    for j in range(4):
        limit = np.full(5, 0.1 * (j + 1)) if cumulative else risk(expected) + 0.1
        for value in np.unique(statistics[:, j])[::-1]:
            if (risk(np.r_[expected[:j], value, expected[j + 1 :]]) > limit)[j + 1 :].any():
                break
            expected[j] = value
    found = calibrate_windows(statistics, losses, 0.4, cumulative=cumulative)
    np.testing.assert_array_equal(found, expected)


def test_the_budget_holds_on_fresh_cases():
    thresholds = calibrate_windows(*nested_means(2, 20_000), 0.2, cumulative=True)
    statistics, losses = nested_means(3, 20_000)
    risk = window_risk(select_window(statistics, thresholds), losses)
    assert risk.max() == pytest.approx(0.2, abs=0.02)
