import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm

from rkcal.metrics import interval_score, rmse


def test_rmse_by_hand():
    assert rmse([1, 2], [4, 6]) == pytest.approx(12.5**0.5)
    assert rmse([1, 3], 2) == 1


def test_interval_score_by_hand():
    # Widths of 2; misses of 0, 1 and 3, which cost 2/0.2 each.
    assert interval_score([1, -1, 5], [0, 0, 0], [2, 2, 2], level=0.8) == pytest.approx(2 + 10 * 4 / 3)
    assert interval_score([0, 1], [-np.inf, 0], [np.inf, 2]) == np.inf


def test_the_true_quantiles_score_best():
    y = norm.ppf((np.arange(2000) + 0.5) / 2000)
    widths = np.linspace(1.5, 2.5, 51)
    assert widths[np.argmin([interval_score(y, -w, w) for w in widths])] == pytest.approx(1.96)


def test_a_column_does_not_broadcast_against_a_flat_array():
    y = np.arange(5.0)
    assert rmse(y[:, None], xr.DataArray(y + 1)) == 1


def test_columns_pair_by_name():
    y = pd.DataFrame({"a": [1, 2], "b": [30, 40]})
    assert rmse(y, y[["b", "a"]] + 2) == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rmse([1, 2], [1, 2, 3]), "y has 2 rows but mean has 3"),
        (lambda: rmse([1, 2], [1, np.nan]), "mean has NaN .* in row 1"),
        (lambda: rmse([np.inf, 2], [1, 2]), "y has inf in row 0"),
        (lambda: rmse([1, 2], np.eye(2)), "y has 1 column"),
        (lambda: rmse(pd.Series([1, 2]), pd.Series([2, 1], index=[1, 0])), "indexes of y and mean disagree"),
        (lambda: interval_score([1, 2], [0, 3], [2, 1]), "lower is not below upper at position 1"),
        (lambda: interval_score([1], [0], [2], level=95), "level must lie between 0 and 1"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
