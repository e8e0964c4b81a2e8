"""The scikit-learn front of the kriging family."""

import numbers
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.validation import check_is_fitted

from rkcal._feedback import check_choice, check_count, listing, progress
from rkcal._tables import Table, pair_rows, read_table
from rkcal.core import Array
from rkcal.core.kernels import get_kernel
from rkcal.core.sites import find_sites
from rkcal.core.threads import blas_threads
from rkcal.kriging.clusters import fit_declustered
from rkcal.kriging.fitting import MOST_SITES, fit_posterior
from rkcal.kriging.loo import leave_one_out
from rkcal.kriging.posterior import Trend


class _Kriging(RegressorMixin, BaseEstimator):
    theta: Any

    def fit(self, X: Any, y: Any) -> Self:
        """Estimate what was not given, by the paper's empirical Bayes. The same data gives the same fit.

        Parameters
        ----------
        X : array or DataFrame of shape (n, p)
            The inputs, in any units. Rows may repeat; at most 15,000 may be distinct.
        y : array or Series of shape (n,)
            The output.
        """
        return self._fit(X, y, progressbar=True, thin=True)

    def _options(self) -> dict[str, Any]:
        """The arguments that can be checked without data."""
        given = self.get_params(deep=False)
        if "c" in given:
            check_choice("c", given["c"], ("hat", "perron", "generalized"))
        sigma = given.get("sigma", 0.0)
        return {
            "kernel": get_kernel(given["kernel"]),
            "c": given.get("c"),
            "sigma": None if sigma is None else _non_negative("sigma", sigma, ", or None to estimate it"),
            "nugget": _non_negative("nugget", given["nugget"], ", such as 1e-6"),
            "limit": isinstance(self, LimitKriging),
        }

    def _fit(self, X: Any, y: Any, progressbar: bool, thin: bool) -> Self:
        options = self._options()
        inputs, output = _read_training(X, y)
        trend, theta = read_trend(getattr(self, "trend", "constant"), inputs), _read_theta(self.theta, inputs)
        self._inputs, self._y, sigma = inputs, output.values[:, 0], options["sigma"]
        self._output = output.names[0] if output.labels else "y"
        with blas_threads(len(self._y)), progress("Fitting", show=progressbar) as bar:
            fit = partial(fit_posterior, trend=trend, theta=theta, tick=bar.update, **options)
            estimated = thin and sigma == 0 and theta is None
            posterior, self.gamma_, self._kept = fit_declustered(
                fit, inputs.values, self._y, inputs.index, estimated
            )
        self._posterior = posterior
        for stale in ("feature_names_in_", "mu_"):
            if hasattr(self, stale):
                delattr(self, stale)
        self.n_features_in_ = inputs.values.shape[1]
        if inputs.labels and all(isinstance(label, str) for label in inputs.labels):
            self.feature_names_in_ = np.array(inputs.labels, dtype=object)
        sites = posterior.sites
        self.theta_ = np.full(self.n_features_in_, np.inf)
        self.theta_[sites.active] = posterior.theta * sites.span
        self.nu_ = posterior.nu
        self.sigma_ = posterior.nu * posterior.noise**0.5 if sigma is None else sigma
        self.beta_ = posterior.beta.copy()
        if posterior.trend == "constant":
            self.mu_ = float(self.beta_[0])
        elif posterior.trend == "linear":
            self.beta_[1:] /= sites.span
            self.beta_[0] -= self.beta_[1:] @ sites.low
        c = posterior.scaling[1]
        # Sites are held sorted; users get them in the order in which they first appear.
        every = sites.of_row if self._kept.all() else find_sites(inputs.values).of_row
        weights = np.zeros(every.max() + 1)
        weights[every[self._kept]] = c[sites.of_row]
        self.c_ = weights[pd.unique(every)]
        if options["c"] == "generalized":
            self.c_ = np.append(posterior.weights[0], self.c_)
        return self

    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """Predict the function, without the noise.

        Parameters
        ----------
        X : array or DataFrame of shape (m, p)
            Named columns are matched by name, so they may come in any order and among others.
        return_std : bool
            Return the standard deviations too. Far from the data, rational kriging's can be `inf`.
        return_cov : bool
            Return the (m, m) covariance too.

        Returns
        -------
        mean, or (mean, sd), or (mean, covariance)
        """
        if return_std and return_cov:
            raise ValueError("Pass return_std or return_cov, not both.")
        rows = self._read(X, joint=return_cov)
        if return_cov:
            return self._posterior.joint(rows)
        mean, sd = self._posterior.predict(rows, spread=return_std)
        return (mean, sd) if return_std else mean

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> Array:
        """Joint draws of the function, without the noise, as an array of shape (m, n_samples).

        Parameters
        ----------
        X : array or DataFrame of shape (m, p)
            Where to draw.
        n_samples : int
            How many draws.
        random_state : int, Generator, RandomState or None
            The seed. As in scikit-learn's Gaussian process, the default repeats the same draws.
        """
        check_count("n_samples", n_samples)
        rows = self._read(X, joint=True)
        mean, covariance = self._posterior.joint(rows)
        # Far points' variances dwarf the others, whose digits survive only in the correlation matrix.
        variance = covariance.diagonal()
        sd = np.sqrt(np.maximum(variance, 1e-8 * (self.nu_ / self._posterior.s.max()) ** 2 or 1.0))
        values, vectors = np.linalg.eigh(covariance / sd / sd[:, None])
        noise = np.random.default_rng(random_state).standard_normal((len(mean), n_samples))
        root = vectors * np.sqrt(np.maximum(values, 0))
        return mean[:, None] + sd[:, None] * (root @ (vectors.T @ noise))

    def loo(self) -> tuple[Array, Array]:
        """Each training row's mean and standard deviation, predicted from all the other rows.

        The trend is estimated again; θ, ν, σ and the scaling s(x) are not. The standard deviation includes
        the noise and the nugget. A row's replicates stay in, so an exact duplicate is predicted exactly.
        """
        check_is_fitted(self)
        mean, sd, kept = np.empty(len(self._y)), np.empty(len(self._y)), self._kept
        mean[kept], sd[kept] = leave_one_out(self._posterior)
        if not kept.all():
            mean[~kept], sd[~kept] = self._posterior.predict(self._inputs.values[~kept])
        return mean, sd

    def _read(self, X: Any, joint: bool) -> Array:
        check_is_fitted(self)
        _check_dense(X, "X")
        inputs = self._inputs
        if isinstance(X, np.ndarray) and X.ndim == 2 and X.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {X.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input: {listing(inputs.names)}."
            )
        if isinstance(X, np.ndarray) and X.ndim == 1 and inputs.form != "vector":
            raise _flat_error()
        rows = inputs.matching(X, "X")
        if joint and len(rows) > MOST_SITES:
            raise ValueError(
                f"X has {len(rows):,} rows, and the limit for a covariance or joint draws is "
                f"{MOST_SITES:,}. Ask for fewer points, or use return_std=True."
            )
        return rows


class RationalKriging(_Kriging):
    """Rational kriging: y(x) = b(x)ᵀβ + ν Z(x)/s(x), with s(x) = r(x)ᵀc. A scikit-learn regressor.

    Parameters
    ----------
    kernel
        `"gaussian"`, `"rational_quadratic"`, `"exponential"`, `"matern32"`, `"matern52"`, or your own
        non-negative function R(d) of the scaled distance, with R(0) = 1.
    trend
        `"constant"`; or, for the universal form, `"linear"` or a function of X that returns the basis
        matrix; or None.
    theta
        The length scales in the units of X: one for all, one per input, or a dict. None estimates them.
    c
        `"hat"` (ĉ), `"perron"` (R's top eigenvector) or `"generalized"` (s(x) = c₀ + r(x)ᵀc).
    sigma
        The noise's standard deviation. None estimates it.
    nugget
        Added to the diagonal of the correlation matrix.

    Attributes
    ----------
    theta_, nu_, sigma_, beta_
        The estimates, in the units of X and y. A constant column has an infinite θ.
    mu_
        The one coefficient of a constant trend.
    c_
        The weights of the distinct rows, in the order in which they first appear.
    gamma_
        γ̂, where `c="hat"`.
    """

    def __init__(
        self,
        kernel: Any = "gaussian",
        trend: Any = "constant",
        theta: Any = None,
        c: str = "hat",
        sigma: float | None = 0.0,
        nugget: float = 1e-6,
    ) -> None:
        self.kernel = kernel
        self.trend = trend
        self.theta = theta
        self.c = c
        self.sigma = sigma
        self.nugget = nugget


class OrdinaryKriging(_Kriging):
    """Ordinary or universal kriging: y(x) = b(x)ᵀβ + ν Z(x). See `RationalKriging` for the arguments."""

    def __init__(
        self,
        kernel: Any = "gaussian",
        trend: Any = "constant",
        theta: Any = None,
        sigma: float | None = 0.0,
        nugget: float = 1e-6,
    ) -> None:
        self.kernel = kernel
        self.trend = trend
        self.theta = theta
        self.sigma = sigma
        self.nugget = nugget


class LimitKriging(_Kriging):
    """Limit kriging: r(x)ᵀR⁻¹y / r(x)ᵀR⁻¹1. See `RationalKriging` for the arguments."""

    def __init__(self, kernel: Any = "gaussian", theta: Any = None, nugget: float = 1e-6) -> None:
        self.kernel = kernel
        self.theta = theta
        self.nugget = nugget


@dataclass(frozen=True, eq=False)
class _UserTrend:
    """The user's basis function, which gets rows in the form that it was fitted with."""

    function: Callable[[Any], Any]
    inputs: Table

    def __call__(self, rows: Array) -> Array:
        basis = read_table(self.function(self.inputs.like(rows)), "trend(X)")
        basis.require_finite()
        if len(basis.values) != len(rows):
            raise ValueError(
                f"trend must return one row per row of X, but gave shape {basis.values.shape} for "
                f"{len(rows)} rows. Build it with np.column_stack."
            )
        return basis.values


def read_trend(trend: Any, inputs: Table) -> Trend:
    if callable(trend):
        return _UserTrend(trend, inputs)
    check_choice("trend", trend, ("constant", "linear", None), also="a function that returns the basis")
    return trend


def _read_theta(theta: Any, inputs: Table) -> Array | None:
    if theta is None:
        return None
    if isinstance(theta, Mapping | pd.Series):
        given = {str(name): value for name, value in theta.items()}
        if set(given) != set(inputs.names):
            raise ValueError(f"theta names {listing(given)}, but the inputs are {listing(inputs.names)}.")
        theta = [given[name] for name in inputs.names]
    try:
        values = np.broadcast_to(np.asarray(theta, dtype=float), len(inputs.names))
        if (values > 0).all():
            return values
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"theta must be a positive number, one for each of the {len(inputs.names)} input(s), or None to "
        f"estimate it, not {theta!r}."
    )


def _non_negative(name: str, value: Any, advice: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be one finite number that is 0 or more{advice}, not {value!r}.")
    return float(value)


def _read_training(X: Any, y: Any) -> list[Table]:
    """X and y through rkcal's door. Some messages carry the words that scikit-learn's checks look for."""
    if y is None:
        raise ValueError("Kriging requires y to be passed, but the target y is None.")
    _check_dense(X, "X")
    _check_dense(y, "y")
    inputs, output = pair_rows(read_table(X, "X"), read_table(y, "y"))
    if inputs.form == "vector" and isinstance(X, np.ndarray):
        raise _flat_error()
    if output.values.shape[1] > 1:
        raise ValueError(f"y has {output.values.shape[1]} columns. Fit one estimator to each.")
    if output.form == "matrix":
        message = "A column-vector y was passed when a 1d array was expected. Pass y.ravel()."
        warnings.warn(message, DataConversionWarning, stacklevel=3)
    inputs.require_finite()
    output.require_finite()
    return [inputs, output]


def _check_dense(data: Any, name: str) -> None:
    if issparse(data):
        raise TypeError(f"{name} is sparse, and kriging needs dense data. Pass {name}.toarray().")
    if not isinstance(data, np.ndarray):
        return
    if data.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: split {name} into its real and imaginary parts.")
    if data.ndim == 2 and not data.shape[1]:
        raise ValueError(f"{name} has 0 feature(s) (shape={data.shape}) while a minimum of 1 is required.")
    if data.dtype == object and any(isinstance(item, dict | list | set) for item in data.flat):
        raise TypeError(f"Each entry of the {name} argument must be a string of digits or a real number.")


def _flat_error() -> ValueError:
    return ValueError(
        "X is a flat array, but scikit-learn estimators take one row per point. Reshape your data: "
        "X[:, None] for one input, or X[None] for one point."
    )
