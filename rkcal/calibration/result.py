"""What a calibration returns."""

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rkcal import _compat, _labelled
from rkcal._feedback import check_choice, check_count, check_fraction, check_seed, warn
from rkcal.calibration import checks, display
from rkcal.calibration.noise import new_errors, noise_sd, own_errors
from rkcal.calibration.posterior import Posterior, Sampled, eta_labels
from rkcal.calibration.prediction import COMPONENTS, Predictor
from rkcal.calibration.summary import summary_table
from rkcal.calibration.validation import Validation, validate
from rkcal.core import Array
from rkcal.core.threads import blas_threads

if TYPE_CHECKING:
    import xarray as xr

_OF = ("reality", "model", "discrepancy", "observation")
_GROUPS = ("posterior_predictive", "prior_predictive", "log_likelihood")
MOST_JOINT = 10_000  # values in one joint draw


class Result:
    """A calibration's posterior, from `Calibration.fit`, `Calibration.sample` or `load`. It never changes."""

    def __init__(self, posterior: Posterior, stored: dict[str, Any] | None = None, lacks: str = "") -> None:
        self._posterior, self._problem = posterior, posterior.problem
        self._stored, self._lacks = stored, lacks  # a loaded result's groups, and the callables it awaits

    @cached_property
    def idata(self) -> Any:
        """The draws in ArviZ's own container. After `fit()` they come from the normal approximation.

        `posterior` holds `eta`, `mu` or `beta`, `nu`, `tau`, `theta` and `sigma`, as far as they are free.
        `log_likelihood` has each observed number's density given all the others, up to 5,000 of them.
        """
        return self.to_arviz()

    @property
    def eta(self) -> pd.Series:
        """f's parameters by name, fixed ones included: the posterior mean, or after `fit()` the mode."""
        priors = self._problem.parameters.priors
        values = priors.median.copy()
        values[priors.free] = self._posterior.centre[priors.free]
        return pd.Series(values, index=pd.Index(eta_labels(self._problem), name="parameter"), name="eta")

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each free parameter: `mean`, `sd`, and the equal-tailed interval `lower` to `upper`.

        After `sample()` it adds `r_hat` and `ess`. After `fit()`, θ, τ, ν and σ have only a `mean`.
        """
        check_fraction("level", level)
        table = summary_table(self._posterior, level)
        return table.join(self._convergence) if self._posterior.sampled else table

    def predict(
        self, x: Any = None, *, of: str = "reality", level: float = 0.95, sigma: Any = None
    ) -> "xr.Dataset":
        """Predict with uncertainty. The same call gives the same numbers.

        Parameters
        ----------
        x
            New rows, with columns matched by name where they have names. By default the data's rows.
        of
            `"reality"` (f + trend + discrepancy), `"model"` (f alone), `"discrepancy"` (trend +
            discrepancy) or `"observation"` (reality + noise).
        level
            The probability between `lower` and `upper`.
        sigma
            The noise of an `"observation"`: a number, or one for each row or output. It is needed at new
            points where the data had known errors.

        Returns
        -------
        xarray.Dataset
            `mean`, `sd`, `lower` and `upper` over `point` (and `output`), with the inputs as coordinates.
            `sd` is half the width of the central 68.27%, since off the data a variance may not exist.
        """
        check_fraction("level", level)
        shown, rows, errors = self._request(x, of, sigma)
        problem, (p, m) = self._problem, (rows.shape[1], errors.shape[1])
        cases, of_point = np.unique(
            np.hstack([rows, np.nan_to_num(errors, nan=-1)]), axis=0, return_inverse=True
        )
        width = max(
            COMPONENTS * self._posterior.sampled, len(problem.sites.rows) * bool(problem.discrepancy), 1
        )
        found, batch = np.empty((4, len(cases), m)), max(4_000_000 // (width * m), 100)
        for start in range(0, len(cases), batch):
            some = cases[start : start + batch]
            distinct, of_case = np.unique(some[:, :p], axis=0, return_inverse=True)
            with blas_threads(problem.size):
                means, variances, v = Predictor(problem, distinct, of).components(self._posterior)
            mean, variance = (
                one.reshape(len(v), m, -1).transpose(0, 2, 1)[:, of_case] for one in (means, variances)
            )
            if of == "observation":
                variance += noise_sd(problem, v, np.where(some[:, p:] < 0, np.nan, some[:, p:])) ** 2
            summary = _labelled.summarised(
                mean.reshape(len(v), -1), np.sqrt(variance).reshape(len(v), -1), level
            )
            found[:, start : start + batch] = summary.reshape(4, -1, m)
        return _labelled.dataset(found[:, of_point], self._coordinates(shown), of=of, level=level)

    def draw(
        self,
        x: Any = None,
        *,
        of: str = "reality",
        size: int = 500,
        sigma: Any = None,
        random_seed: Any = None,
    ) -> "xr.DataArray":
        """`size` joint draws of what `predict` summarises, over `sample` and `point` (and `output`)."""
        import xarray

        check_count("size", size)
        rng, problem, total = check_seed(random_seed), self._problem, len(self._posterior.flat)
        shown, rows, errors = self._request(x, of, sigma)
        distinct, of_point = np.unique(rows, axis=0, return_inverse=True)
        if (problem.emulated or (problem.discrepancy and of != "model")) and len(distinct) > MOST_JOINT:
            raise ValueError(f"draw is limited to {MOST_JOINT:,} distinct points. Use fewer, or predict.")
        chosen = rng.choice(total, size, replace=size > total)
        with blas_threads(problem.size):
            values = Predictor(problem, distinct, of).draws(self._posterior, chosen, rng)
        values = values.reshape(size, errors.shape[1], -1).transpose(0, 2, 1)[:, of_point]
        if of == "observation":
            values += rng.normal(0, noise_sd(problem, self._posterior.flat[chosen], errors))
        coords = self._coordinates(shown)
        dims = ("sample", "point", "output") if "output" in coords else ("sample", "point")
        return xarray.DataArray(values.reshape(values.shape[: len(dims)]), coords, dims, name=of)

    def to_arviz(self, *groups: str) -> Any:
        """A copy of `idata`, with any of `"posterior_predictive"`, `"prior_predictive"` and `"log_likelihood"`."""
        from rkcal.calibration.groups import optional

        for name in groups:
            check_choice("group", name, _GROUPS)
        found = {name: group.copy(deep=True) for name, group in self._groups.items()}
        for name in groups:
            if name not in found:
                self._require_callables()
                with blas_threads(self._problem.size):
                    found |= optional(self._posterior, name)
        return _compat.container(found)

    def save(self, path: "str | os.PathLike[str]") -> None:
        """Write one netCDF file, which `rkcal.load` and ArviZ both open. Nothing is pickled."""
        from rkcal.calibration.storage import save

        self._require_callables()
        save(self._posterior, self._groups, path)

    @cached_property
    def _groups(self) -> dict[str, Any]:
        from rkcal.calibration import groups

        found = self._stored or groups.basic(self._posterior)
        if not self._stored and found["observed_data"].sizes["observation"] <= groups.MOST_OBSERVATIONS:
            with blas_threads(self._problem.size):
                found |= groups.optional(self._posterior, "log_likelihood")
        return found

    @cached_property
    def _convergence(self) -> pd.DataFrame:
        assert isinstance(self._posterior.found, Sampled)
        return checks.convergence(self._problem, self._posterior.found)

    def _validate(self, leave_out: str, level: float) -> Validation:
        self._require_callables()
        efficiency = (
            self._convergence["ess"].mean() / len(self._posterior.flat) if self._posterior.sampled else 1.0
        )
        with blas_threads(self._problem.size):
            return validate(self._posterior, float(np.nan_to_num(efficiency, nan=1)), leave_out, level)

    def _require_callables(self) -> None:
        if self._lacks:
            raise ValueError(
                f"This result was loaded without {self._lacks}. Pass that to rkcal.load to use it."
            )

    def _coordinates(self, rows: Array) -> dict[str, Any]:
        return _labelled.coordinates(
            self._problem.x.names if self._problem.x else [], rows, self._problem.y.names
        )

    def _request(self, x: Any, of: str, sigma: Any) -> tuple[Array, Array, Array]:
        """The rows as the user gave them and as they are computed, and the errors that replace σ, else NaN."""
        check_choice("of", of, _OF)
        self._require_callables()
        problem, sites = self._problem, self._problem.sites
        if x is None:
            rows = sites.rows[sites.of_row]
            shown = rows if problem.x is None else problem.x.values
        elif problem.x is None:
            raise ValueError("This model has no inputs, so leave x out.")
        else:
            shown = rows = problem.x.matching(x)
            if of != "discrepancy" and (doubt := checks.at_new_rows(self._posterior)):
                warn(doubt)
        if sigma is not None and of != "observation":
            raise ValueError("sigma is the noise of a new measurement, so it needs of='observation'.")
        if of != "observation":
            return shown, rows, np.zeros((len(rows), len(problem.outputs)))
        return (
            shown,
            rows,
            own_errors(problem) if x is None and sigma is None else new_errors(problem, sigma, len(rows)),
        )

    def __repr__(self) -> str:
        return display.as_text(display.of_result(self._posterior, self.summary()))

    def _repr_html_(self) -> str:
        return display.as_html(display.of_result(self._posterior, self.summary()))
