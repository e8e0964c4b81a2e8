"""Rational, ordinary and limit kriging as scikit-learn regressors."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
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
    read_sigma,
    read_theta,
    read_training,
    read_trend,
)
from rkcal.kriging.clusters import fit_declustered
from rkcal.kriging.fitting import MOST_SITES, KrigingOptions, fit_kriging
from rkcal.kriging.loo import leave_one_out
from rkcal.kriging.trend import KrigingTrend

KernelArgument = str | Callable[[Array], object]
ThetaArgument = ArrayLike | Mapping[str, float] | None
SigmaArgument = ArrayLike | None

# Of the least prior variance at a site. A variance below this is rounding, and must not divide a covariance.
_VARIANCE_FLOOR = 1e-8


class _Kriging(RegressorMixin, BaseEstimator):
    """What the three estimators share. An argument that one of them lacks has the value given here."""

    kernel: KernelArgument
    theta: ThetaArgument
    nugget: float
    trend: KrigingTrend = "constant"
    sigma: SigmaArgument = 0.0
    _limit = False

    def fit(self, X: object, y: object) -> Self:
        """Estimate what was not given, by the paper's empirical Bayes. The same data gives the same fit.

        Parameters
        ----------
        X : array or DataFrame of shape (n, p)
            The inputs, in any units. Rows may repeat; at most 15,000 may be distinct. In one input that
            is 250,000, with a Gaussian, exponential or Matérn kernel, `c="hat"` and a nugget of at least 1e-8,
            except for limit kriging.
        y : array or Series of shape (n,)
            The output. Rows are paired by position, whatever their indexes.
        """
        return self._fit(X, y, progressbar=True, thin=True, structured=True)

    def _scaling(self) -> str | None:
        """The checked choice of c in s(x). None stands for s(x) = 1."""
        return None

    def _options(self) -> KrigingOptions:
        """Check the arguments that can be checked without data, and return them."""
        c = self._scaling()
        kernel = get_kernel(self.kernel)
        sigma = read_sigma(self.sigma)
        nugget = non_negative("nugget", self.nugget, ", such as 1e-6")
        return KrigingOptions(kernel, c, sigma, nugget, self._limit)

    def _fit(self, X: object, y: object, progressbar: bool, thin: bool, structured: bool = False) -> Self:
        """As `fit`. `thin` allows dense clusters of exact data to be thinned where θ is estimated.

        Unless it may be `structured`, the model is dense, as an emulator needs.
        """
        options = self._options()
        inputs, output, sigma = read_training(X, y, options.sigma)
        options = options._replace(sigma=sigma, structured=structured)
        trend = read_trend(self.trend, inputs)
        theta = read_theta(self.theta, inputs)
        values = output.values[:, 0]
        may_thin = thin and options.exact and theta is None
        fitted_options = options._replace(sigma=0.0) if options.exact else options
        with blas_threads(len(values)), progress("Fitting", show=progressbar) as bar:
            fit = partial(fit_kriging, options=fitted_options, trend=trend, theta=theta, tick=bar.update)
            found, kept = fit_declustered(fit, inputs.values, values, inputs.index, may_thin)
        # Nothing is set before this point, so a fit that is refused or interrupted leaves the last one whole.
        self._inputs = inputs
        self._y = values
        self._output = output.names[0] if output.labels else "y"
        self._kept = kept
        self._posterior = found.model
        self.gamma_ = found.gamma
        self._set_estimates(options)
        return self

    def _set_estimates(self, options: KrigingOptions) -> None:
        """Set the public attributes from the fitted model, in the user's units."""
        model = self._posterior
        sites = model.sites
        labels = self._inputs.labels
        for optional in ("feature_names_in_", "mu_"):  # an earlier fit may have set them
            self.__dict__.pop(optional, None)
        self.n_features_in_ = self._inputs.values.shape[1]
        if labels and all(isinstance(label, str) for label in labels):
            self.feature_names_in_ = np.array(labels, dtype=object)
        self.theta_ = np.full(self.n_features_in_, np.inf)
        self.theta_[sites.active] = model.theta * sites.span
        self.nu_ = model.nu
        self.sigma_ = model.nu * model.noise**0.5 if options.sigma is None else options.sigma
        self.beta_ = model.beta.copy()
        if model.trend == "constant":
            self.mu_ = float(self.beta_[0])
        elif model.trend == "linear":
            self.beta_[1:] /= sites.span
            self.beta_[0] -= self.beta_[1:] @ sites.low
        self.c_ = self._site_weights()
        if options.c == "generalized":
            self.c_ = np.append(model.weights[0], self.c_)

    def _site_weights(self) -> Array:
        """c in the order in which the sites first appear in X, with 0 for any that thinning dropped."""
        _, c = self._posterior.scaling
        fitted_site = self._posterior.sites.of_row
        site = fitted_site if self._kept.all() else find_sites(self._inputs.values).of_row
        weights = np.zeros(site.max() + 1)
        weights[site[self._kept]] = c[fitted_site]
        return weights[pd.unique(site)]

    def predict(self, X: object, return_std: bool = False, return_cov: bool = False) -> Any:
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

    def sample_y(self, X: object, n_samples: int = 1, random_state: Any = 0) -> Array:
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
        floor = _VARIANCE_FLOOR * (self.nu_ / self._posterior.s.max()) ** 2
        sd = np.sqrt(np.maximum(covariance.diagonal(), floor if floor > 0 else 1.0))
        values, vectors = np.linalg.eigh(covariance / sd / sd[:, None])
        normals = np.random.default_rng(random_state).standard_normal((len(mean), n_samples))
        factor = vectors * np.sqrt(np.maximum(values, 0))
        return mean[:, None] + sd[:, None] * (factor @ (vectors.T @ normals))

    def loo(self) -> tuple[Array, Array]:
        """Each training row's mean and standard deviation, predicted from all the other rows.

        The trend is estimated again; θ, ν, σ and the scaling s(x) are not. The standard deviation includes
        the row's noise and the nugget. A row's replicates stay in, so an exact duplicate is predicted exactly.
        """
        check_is_fitted(self)
        kept = self._kept
        mean = np.empty(len(kept))
        sd = np.empty(len(kept))
        mean[kept], sd[kept] = leave_one_out(self._posterior)
        if not kept.all():  # rows that thinning dropped are already left out
            mean[~kept], sd[~kept] = self._posterior.predict(self._inputs.values[~kept])
        return mean, sd

    def _read(self, X: object, joint: bool) -> Array:
        """New rows, with the columns of the training data. `joint` limits their number."""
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
        The noise's standard deviation: one number, or an array with one for each training row, in the rows'
        order (scikit-learn's `alpha` is its square). A row with 0 is exact. None estimates one number.
    nugget
        Added to the diagonal of the correlation matrix.

    Attributes
    ----------
    theta_, nu_, sigma_, beta_
        The estimates, in the units of X and y. A constant column has an infinite θ. A given σ is returned
        as one number or as an array, as it came.
    mu_
        The one coefficient of a constant trend.
    c_
        The weights of the distinct rows, in the order in which they first appear.
    gamma_
        γ̂, where `c="hat"`.
    """

    def __init__(
        self,
        kernel: KernelArgument = "gaussian",
        trend: KrigingTrend = "constant",
        theta: ThetaArgument = None,
        c: str = "hat",
        sigma: SigmaArgument = 0.0,
        nugget: float = 1e-6,
    ) -> None:
        self.kernel = kernel
        self.trend = trend
        self.theta = theta
        self.c = c
        self.sigma = sigma
        self.nugget = nugget

    def _scaling(self) -> str:
        check_choice("c", self.c, ("hat", "perron", "generalized"))
        return self.c


class OrdinaryKriging(_Kriging):
    """Ordinary or universal kriging: y(x) = b(x)ᵀβ + ν Z(x). See `RationalKriging` for the arguments."""

    def __init__(
        self,
        kernel: KernelArgument = "gaussian",
        trend: KrigingTrend = "constant",
        theta: ThetaArgument = None,
        sigma: SigmaArgument = 0.0,
        nugget: float = 1e-6,
    ) -> None:
        self.kernel = kernel
        self.trend = trend
        self.theta = theta
        self.sigma = sigma
        self.nugget = nugget


class LimitKriging(_Kriging):
    """Limit kriging: r(x)ᵀR⁻¹y / r(x)ᵀR⁻¹1. See `RationalKriging` for the arguments."""

    _limit = True

    def __init__(
        self, kernel: KernelArgument = "gaussian", theta: ThetaArgument = None, nugget: float = 1e-6
    ) -> None:
        self.kernel = kernel
        self.theta = theta
        self.nugget = nugget
