"""Fit kriging to the principal components of a simulator's runs."""

import numpy as np
import pandas as pd
from sklearn.base import clone

from rkcal._feedback import progress
from rkcal.core import Array
from rkcal.core.chat import c_hat
from rkcal.core.kernels import correlation_matrix, squared_distances
from rkcal.core.sequence import sobol
from rkcal.kriging import LimitKriging, OrdinaryKriging, RationalKriging
from rkcal.kriging.fitted import FittedKriging
from rkcal.kriging.loo import leave_groups_out
from rkcal.simulators.components import decompose
from rkcal.simulators.fitted_emulator import Domain, FittedEmulator, HeldOut
from rkcal.simulators.runs import FEWEST_RUNS

Kriging = RationalKriging | OrdinaryKriging | LimitKriging

_ROUNDING = 1e-13  # an output whose sd is a smaller share of its size is constant
# A rational model's sd goes as 1/s(x). θ is lengthened in steps until, at all but a few probes between the
# runs, s(x) is within a small factor of its least value at a run.
_PROBES = 128
_FEW_PROBES = 0.05
_TOLERATED_FALL = 3
_LENGTHENING = 1.25
_MOST_LENGTHENINGS = 40


def checked_kriging(kriging: object) -> Kriging:
    """The user's estimator, or the default. A bad option is refused now, before any run is paid for."""
    if kriging is None:
        kriging = RationalKriging()
    if not isinstance(kriging, Kriging):
        raise TypeError(f"kriging must be an estimator such as rkcal.OrdinaryKriging(), not {kriging!r}.")
    kriging._options()
    return kriging


def has_known_noise(kriging: Kriging) -> bool:
    """Whether `sigma` gives an sd above zero, or one for each row."""
    sigma = kriging._options().sigma
    return isinstance(sigma, np.ndarray) or bool(sigma)


def fit_emulator(
    domain: Domain, X: pd.DataFrame, values: Array, kriging: Kriging, progressbar: bool
) -> FittedEmulator:
    """`X` holds the kriging's inputs and `values` the stacked outputs, each with a row for each run."""
    if len(values) < FEWEST_RUNS:
        raise ValueError(f"An emulator needs at least {FEWEST_RUNS} runs, not {len(values)}.")
    components, scores = decompose(values, _column_scales(values, len(domain.outputs)))
    if values.shape[1] > 1 and has_known_noise(kriging):
        raise ValueError(
            "With several outputs kriging's sigma must be 0 or None: it acts on their components."
        )
    # A curve may be given as many rows with one η. Each is then no test of the others.
    group = np.unique(X[domain.parameters], axis=0, return_inverse=True)[1]
    grouped = FEWEST_RUNS <= group.max() + 1 < len(X)
    # Components share one design, so only a lone one may thin its clusters.
    lone = scores.shape[1] == 1
    models = []
    predictions = []
    with progress("Fitting the emulator", scores.shape[1], progressbar) as bar:
        for score in scores.T:
            fitted = clone(kriging)._fit(X, score, progressbar and lone, thin=lone)
            if isinstance(kriging, RationalKriging) and kriging.theta is None:
                theta = _lengthened_theta(fitted._posterior, _probes(domain, X.to_numpy()))
                if theta is not None:
                    fitted = (
                        clone(kriging).set_params(theta=theta)._fit(X, score, progressbar=True, thin=True)
                    )
            model = fitted._posterior
            models.append(model)
            if grouped and not model.limit and fitted._kept.all():
                predictions.append(leave_groups_out(model, group))
            else:
                predictions.append(fitted.loo())
            bar.update()
    score_means, score_sds = np.transpose(predictions, (1, 2, 0))
    return FittedEmulator(domain, components, models, HeldOut(values.copy(), score_means, score_sds))


def _column_scales(values: Array, n_outputs: int) -> Array:
    """The unit of each stacked value: its output's sd between runs, or its size if it is constant."""
    sd = np.sqrt(values.var(axis=0).reshape(n_outputs, -1).mean(axis=1))
    size = np.abs(values).max(axis=0).reshape(n_outputs, -1).max(axis=1)
    scales = np.where(sd > _ROUNDING * size, sd, size + 1e-300)
    return np.repeat(scales, values.shape[1] // n_outputs)


def _probes(domain: Domain, X: Array) -> Array:
    """Points between the runs: the runs' inputs, with parameters from all over their range."""
    n_parameters = len(domain.parameters)
    low, high = domain.ranges[:, -n_parameters:]
    inputs = X[np.linspace(0, len(X) - 1, _PROBES).astype(int), :-n_parameters]
    return np.hstack([inputs, low + (high - low) * sobol(_PROBES, n_parameters)])


def _lengthened_theta(model: FittedKriging, probes: Array) -> Array | None:
    """A longer θ in the user's units, if at the fitted one a rational model's variance explodes at `probes`.

    That happens when few runs make a component look like noise. log|C| would then pin η to the runs.
    """
    sites = model.sites
    theta = model.theta
    lengthened = False
    for _ in range(_MOST_LENGTHENINGS):
        R = correlation_matrix(model.kernel, model.points, theta, model.nugget)
        c = c_hat(R).c
        s_at_probes = c @ model.kernel.value(squared_distances(model.points, sites.scaled(probes), theta))
        if np.quantile(s_at_probes, _FEW_PROBES) > (R @ c).min() / _TOLERATED_FALL:
            break
        theta = np.maximum(theta, _LENGTHENING * theta.min())
        lengthened = True
    if not lengthened:
        return None
    for_every_column = np.ones(probes.shape[1])
    for_every_column[sites.active] = theta * sites.span
    return for_every_column
