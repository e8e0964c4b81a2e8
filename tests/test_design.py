import numpy as np
import pytest
from scipy.spatial.distance import pdist

from rkcal import design


def criterion(x):
    return np.mean(np.prod([pdist(column[:, None]) for column in x.T], axis=0) ** -2.0) ** (1 / x.shape[1])


@pytest.mark.parametrize(("n", "p"), [(8, 1), (20, 2), (40, 5)])
def test_maxpro_beats_the_best_of_many_latin_hypercubes(n, p):
    x = design.maxpro(n, p, 0)
    assert x.shape == (n, p)
    assert 0 <= x.min() < x.max() <= 1
    assert criterion(x) < 0.85 * min(criterion(design.latin_hypercube(n, p, seed)) for seed in range(200))
    np.testing.assert_array_equal(x, design.maxpro(n, p, 0))


def test_slices_and_extension():
    assert (
        np.sort((design.latin_hypercube(9, 2, 0) * 9).astype(int), axis=0).T.tolist() == [list(range(9))] * 2
    )
    np.testing.assert_array_equal(design.sobol(20, 3, 1)[:7], design.sobol(7, 3, 1))
    with pytest.raises(ValueError, match="n must be at least 1"):
        design.maxpro(0, 2)
