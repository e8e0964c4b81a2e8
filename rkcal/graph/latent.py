"""Reality at the sites as a variable of the graph, for noises that keep it from being integrated out."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.linalg import cholesky, solve_triangular

from rkcal.core import Array

REALITY = "reality"  # the name of each block's `pm.Deterministic`, with the suffix of its observed variable
WHITE = "reality_white"

_JITTER = 1e-10  # of the noise's working variance, so that a covariance of low rank can be factorised


def latent_reality(
    suffix: str, mean: TensorVariable, covariance: TensorVariable, pseudo: Array, variances: TensorVariable
) -> TensorVariable:
    """Add a draw from N(`mean`, `covariance`) to the model.

    It is `mean` + Lw, with w standard normal. But w's posterior is narrow in some directions and not in others, so
    the sampler moves it in coordinates that are white given the `pseudo`-observations, which have these `variances`.
    A potential makes up the difference, so the model is the same whatever those are.
    """
    size = len(pseudo)
    L = cholesky(covariance + pt.diag(_JITTER * variances), on_error="nan")
    scaled = L / pt.sqrt(variances)[:, None]
    root = cholesky(np.eye(size) + scaled.T @ scaled, on_error="nan")
    shift = solve_triangular(root, scaled.T @ ((pseudo - mean) / pt.sqrt(variances)), lower=True)
    white = pm.Normal(WHITE + suffix, shape=size)
    w = solve_triangular(root.T, white + shift, lower=False)
    pm.Potential(f"{REALITY}_prior{suffix}", (white @ white - w @ w) / 2 - pt.log(pt.diagonal(root)).sum())
    return mean + L @ w
