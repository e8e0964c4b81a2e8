"""The scikit-learn front of the kriging family."""

from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from rkcal._feedback import check_choice, check_count, listing, progress
from rkcal.core import Array
from rkcal.core.kernels import get_kernel
from rkcal.core.sites import find_sites
from rkcal.core.threads import blas_threads
from rkcal.kriging.arguments import (
    check_dense,
    flat_error,
    non_negative,
    read_theta,
    read_training,
    read_trend,
)
from rkcal.kriging.clusters import fit_declustered
from rkcal.kriging.fitting import MOST_SITES, fit_posterior
from rkcal.kriging.loo import leave_one_out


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
            "sigma": None if sigma is None else non_negative("sigma", sigma, ", or None to estimate it"),
            "nugget": non_negative("nugget", given["nugget"], ", such as 1e-6"),
            "limit": isinstance(self, LimitKriging),
        }

    def _fit(self, X: Any, y: Any, progressbar: bool, thin: bool) -> Self:
        options = self._options()
        inputs, output = read_training(X, y)
        trend, theta = read_trend(getattr(self, "trend", "constant"), inputs), read_theta(self.theta, inputs)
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
        check_dense(X, "X")
        inputs = self._inputs
        if isinstance(X, np.ndarray) and X.ndim == 2 and X.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {X.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input: {listing(inputs.names)}."
            )
        if isinstance(X, np.ndarray) and X.ndim == 1 and inputs.form != "vector":
            raise flat_error()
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
