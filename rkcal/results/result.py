"""What a calibration returns."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rkcal import _compat
from rkcal._feedback import check_choice, check_count, check_fraction, check_seed, warn
from rkcal.core import Index
from rkcal.core.threads import blas_threads
from rkcal.inference.posterior import Posterior, Sampled
from rkcal.model.variables import eta_labels
from rkcal.results import display
from rkcal.results.bands import joint_draws, predictive_bands
from rkcal.results.closest import closest_table, eta_rows
from rkcal.results.consistency import doubts_at_new_rows
from rkcal.results.forecasts import forecasts
from rkcal.results.leave_levels_out import leave_levels_out, levels_of_rows
from rkcal.results.leave_one_out import LeaveOneOut, leave_one_out
from rkcal.results.pages import Page
from rkcal.results.requests import Request, read_request
from rkcal.results.summary import draws_table, summary_table
from rkcal.samplers.convergence import Convergence

if TYPE_CHECKING:
    import xarray as xr

    from rkcal.results.groups import Groups


class Result:
    """A calibration's posterior, from `Calibration.fit`, `sample` or `result`, or from `load`. It never changes."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        self._problem = posterior.problem
        self._missing: Sequence[str] = ()  # the functions that a loaded result was not given

    @classmethod
    def _loaded(cls, posterior: Posterior, groups: "Groups", missing: Sequence[str]) -> "Result":
        result = cls(posterior)
        result._groups = groups
        result._missing = missing
        return result

    @cached_property
    def idata(self) -> "xr.DataTree":
        """The draws in ArviZ's own container. After `fit()` they come from the normal approximation.

        `posterior` holds `eta`, `mu` or `beta`, `nu`, `tau`, `theta` and `sigma`, as far as they are free.
        `log_likelihood` has each observed number's density given all the others, up to 5,000 of them.
        """
        return self.to_arviz()

    @property
    def eta(self) -> pd.Series:
        """f's parameters by name, fixed ones included: the posterior mean, or after `fit()` the mode."""
        layout = self._problem.layout
        values = np.where(layout.is_free, self._posterior.centre, self._problem.priors.median)[layout.eta]
        return pd.Series(values, index=pd.Index(eta_labels(self._problem), name="parameter"), name="eta")

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each free parameter: `mean`, `sd`, and the equal-tailed interval `lower` to `upper`.

        After `sample()` it adds `r_hat` and `ess`. After `fit()`, θ, τ, ν and σ have only a `mean`.
        """
        check_fraction("level", level)
        table = summary_table(self._posterior, level)
        return table.join(self._convergence.table) if isinstance(self._posterior, Sampled) else table

    def closest(self, x: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """The η that brings f closest to reality. The same call gives the same numbers.

        For each posterior draw of reality (f + trend + discrepancy) it finds the η, anywhere in the priors'
        support, with the least mean of (reality − f)². Several outputs are summed, each in units of the sd of
        its measurements. This is the physical value only if f is right.

        It is meant for a model with a discrepancy and no constraint. Under a constraint it projects that
        model's draws of reality. With neither a discrepancy nor a trend, reality is f, so it gives η itself.
        It is refused if η has `per` or `pooled`.

        Parameters
        ----------
        x
            The rows to be close on, with equal weights. By default the whole box that each output's
            measurements span, evenly; or the sites, if f has no meaning between them.
        level
            The probability between `lower` and `upper`.

        Returns
        -------
        pandas.DataFrame
            The columns of `summary()`, and its rows for the free η.
        """
        check_fraction("level", level)
        problem = self._problem
        if not len(problem.layout.free_eta):
            raise ValueError("closest needs a free eta, and this model has none. Give a parameter a prior.")
        if problem.parameters.groupings:
            raise ValueError(
                "closest cannot be combined with an eta from rkcal.per or rkcal.pooled, which has no one value "
                "to bring f closest. Calibrate one level on its own, or give eta plain priors."
            )
        self._require_callables()
        rows = None if x is None else read_request(problem, x, "reality", None).rows
        if not problem.processes and not problem.trend.terms:
            return self.summary(level).loc[eta_rows(problem)]
        with blas_threads(problem.matrix_size):
            return closest_table(self._posterior, rows, level)

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each draw, by chain and draw, and a column for each free parameter.

        η's columns have your own names, so `.eval("beta / gamma")` gives the draws of a derived quantity.
        Where one of rkcal's names clashes with yours, its column gets a trailing underscore, as `sigma_`.
        """
        return draws_table(self._posterior)

    def predict(
        self, x: Any = None, *, of: str = "reality", level: float = 0.95, sigma: Any = None
    ) -> "xr.Dataset":
        """Predict with uncertainty. The same call gives the same numbers.

        Parameters
        ----------
        x
            New rows, with columns matched by name where they have names. By default the data's rows.
            A category may have new labels. A `pooled` parameter is then drawn from its population, whereas
            `per`, and a linear trend in that column, are refused. The coordinate `new_level` marks such rows.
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
            Under a transform, `mean` is the mean on that scale, transformed back: for a log, the geometric mean.
        """
        check_fraction("level", level)
        return predictive_bands(self._posterior, self._request(x, of, sigma), level)

    def draw(
        self,
        x: Any = None,
        *,
        of: str = "reality",
        size: int = 500,
        sigma: Any = None,
        random_seed: Any = None,
    ) -> "xr.DataArray":
        """`size` joint draws of what `predict` summarises, over `sample` and `point` (and `output`).

        Within a draw, the rows of a new level share its parameters, and different new levels have their own.
        """
        check_count("size", size)
        rng = check_seed(random_seed)
        return joint_draws(self._posterior, self._request(x, of, sigma), size, rng)

    def to_arviz(self, *groups: str) -> "xr.DataTree":
        """A copy of `idata`, with more groups.

        They are any of `"posterior_predictive"`, `"prior_predictive"`, `"log_likelihood"` and `"log_prior"`.
        ArviZ's prior-sensitivity tools need the last. Before ArviZ 1.0 the container is an `InferenceData`.
        """
        from rkcal.results.groups import OPTIONAL_GROUPS

        for name in groups:
            check_choice("group", name, OPTIONAL_GROUPS)
        found = {name: group.copy(deep=True) for name, group in self._groups.items()}
        for name in groups:
            if name not in found:
                if name != "log_prior":
                    self._require_callables()
                with blas_threads(self._problem.matrix_size):
                    found |= OPTIONAL_GROUPS[name](self._posterior)
        return _compat.container(found)

    def save(self, path: "str | os.PathLike[str]") -> None:
        """Write one netCDF file, which `rkcal.load` and ArviZ both open. Nothing is pickled."""
        from rkcal.storage.files import write_result
        from rkcal.storage.state import state_of

        self._require_callables()
        write_result(path, state_of(self._posterior), self._groups)

    @cached_property
    def _groups(self) -> "Groups":
        from rkcal.results.groups import basic_groups

        with blas_threads(self._problem.matrix_size):
            return basic_groups(self._posterior)

    @cached_property
    def _convergence(self) -> Convergence:
        assert isinstance(self._posterior, Sampled)
        return Convergence.of(self._problem, self._posterior.draws)

    def _leave_one_out(self, leave_out: str | Index, level: float) -> LeaveOneOut:
        """`leave_out` is "row", "site", "future", a column of x, or the level of each row."""
        self._require_callables()
        if isinstance(leave_out, str) and leave_out == "future":
            return forecasts({self._problem.title(): self._posterior}, level)[0]
        efficiency = 1.0
        if isinstance(self._posterior, Sampled):
            efficiency = float(
                np.nan_to_num(self._convergence.table["ess"].mean() / len(self._posterior.flat), nan=1)
            )
        with blas_threads(self._problem.matrix_size):
            if isinstance(leave_out, str) and leave_out in ("row", "site"):
                return leave_one_out(self._posterior, efficiency, leave_out == "site", level)
            if not isinstance(leave_out, np.ndarray):
                leave_out = levels_of_rows({self._problem.title(): self._problem}, leave_out)
            return leave_levels_out(self._posterior, efficiency, leave_out, level)

    def _require_callables(self) -> None:
        if self._missing:
            raise ValueError(
                f"This result was loaded without {' and '.join(self._missing)}. Pass that to rkcal.load to use it."
            )

    def _request(self, x: Any, of: str, sigma: Any) -> Request:
        self._require_callables()
        request = read_request(self._problem, x, of, sigma)
        if x is not None and of != "discrepancy":
            for doubt in doubts_at_new_rows(self._posterior):
                warn(doubt)
        return request

    def _page(self) -> Page:
        posterior = self._posterior
        if isinstance(posterior, Sampled):
            verdict = display.verdict_on_chains(posterior, self._convergence)
        else:
            verdict = display.verdict_on_fit(self._problem)
        return display.result_page(posterior, self.summary(), verdict)

    def __repr__(self) -> str:
        return self._page().as_text()

    def _repr_html_(self) -> str:
        return self._page().as_html()
