import numpy as np
import pytest
from scipy import special, stats

from riskzoo.inference.cornish_fisher import cornish_fisher, is_monotone


def test_follows_a_mildly_skewed_law():
    law = stats.gamma(100)
    exact = (law.ppf(0.01) - law.mean()) / law.std()
    assert cornish_fisher(0.01, *law.stats("sk")) == pytest.approx(exact, abs=5e-4)


@pytest.mark.parametrize("kurtosis", [-1, 0, 1, 3, 7, 9, 14])
@pytest.mark.parametrize("skewness", [-2, -0.5, 0, 1])
def test_monotone_means_rising_on_a_grid(skewness, kurtosis):
    quantiles = cornish_fisher(special.ndtr(np.linspace(-7.5, 7.5, 151)), skewness, kurtosis)
    assert is_monotone(skewness, kurtosis) == (np.diff(quantiles) > 0).all()
    tail = cornish_fisher(special.ndtr(np.linspace(special.ndtri(0.01), 0)), skewness, kurtosis)
    assert is_monotone(skewness, kurtosis, 0.01) == (np.diff(tail) > 0).all()
