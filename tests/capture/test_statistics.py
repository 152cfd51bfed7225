import numpy as np
import pytest
from scipy import stats

from afdmkit.capture._statistics import mean_interval, summarise


def summary_of(values, trials=None):
    return summarise({}, [np.asarray(values, float)], [trials])


def test_the_interval_of_the_mean_is_students():
    values = np.random.default_rng(0).normal(3, 2, 17)
    np.testing.assert_allclose(
        mean_interval(values, None), stats.ttest_1samp(values, 0).confidence_interval()
    )


@pytest.mark.parametrize("errors", [0, 7])
def test_the_interval_of_equal_error_rates_is_wilsons(errors):
    expected = stats.binomtest(5 * errors, 5000).proportion_ci(method="wilson")
    np.testing.assert_allclose(mean_interval(np.full(5, errors / 1000), 1000), expected, atol=1e-15)


def test_the_interval_of_the_median_matches_the_sign_test():
    values = np.random.default_rng(1).lognormal(size=41)
    found, expected = summary_of(values), stats.quantile_test(values).confidence_interval()
    assert (found.median_low, found.median_high) == tuple(expected)


def test_flagged_scenes_and_outliers_are_counted():
    found = summary_of([1, 2, 3, 4, 5, 6, 7, 1000, np.nan, np.nan])
    assert (found.scenes, found.flagged, found.outliers, found.median) == (8, 2, 1, 4.5)
    assert np.isnan(summary_of([np.nan]).mean)
