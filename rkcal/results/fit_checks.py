"""Whether the data contradict the fitted model, in plain words with what to try.

Each output gets four tests: of misfit, outliers, uneven spread and autocorrelation. They share one false-alarm
rate equally, by Bonferroni's rule. Every other condition here can only hold a warning back.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from rkcal._feedback import listing
from rkcal.core import Array, Index
from rkcal.core.threads import blas_threads
from rkcal.inference.posterior import Posterior
from rkcal.model.problem import Output, Problem
from rkcal.results import significance
from rkcal.results.remedies import Remedies
from rkcal.results.residuals import Regression, Residuals, orderings, residuals_of

FALSE_ALARM_RATE = 0.01  # the chance that a right model gets any of these warnings
_TESTS = 4

_LEAST_FOR_PATTERNS = 5  # degrees of freedom; with fewer, no pattern could be told from chance
_NEGLIGIBLE = 0.1  # in sds: residuals as small as this are rounding, and no pattern in them could matter
# Below these sizes an effect is called slight. Only thousands of rows can make it significant.
_SLIGHT_MISFIT = 1.1
_SLIGHT_SPREAD = 1.5
_SLIGHT_CORRELATION = 0.1

_LOOK = "Look at rkcal.plot.residuals."


class Outlier(NamedTuple):
    row: int  # of y
    name: str  # such as "row 3", by the user's labels
    size: float  # in sds, as the warning gives it


def doubts_about_fit(posterior: Posterior) -> list[str]:
    """A warning for each test that the residuals fail."""
    problem = posterior.problem
    with blas_threads(problem.matrix_size), np.errstate(all="ignore"):
        residuals = residuals_of(posterior)
        if residuals is None:
            return ["The fit could not be checked: f or the covariance now fails at a central draw."]
        return [doubt for output in problem.outputs for doubt in _OutputChecks(problem, output, residuals)]


def named_outliers(problem: Problem, output: Output, residuals: Residuals) -> list[Outlier]:
    """Those that the warnings name in one output, with the worst first."""
    return _OutputChecks(problem, output, residuals).named_outliers()


class _OutputChecks:
    """Iterates over one output's warnings."""

    def __init__(self, problem: Problem, output: Output, residuals: Residuals) -> None:
        self.problem = problem
        self.output = output
        self.residuals = residuals
        self.remedies = Remedies(problem, output)
        self.span = residuals.whitener.spans[output.column]
        self.rate = FALSE_ALARM_RATE / (_TESTS * len(problem.outputs))
        several = len(problem.outputs) > 1
        self.suffix = f"[{output.name}]" if several else ""
        self.of_output = f" of {output.name}" if several else ""
        self.sigma_is_given = not problem.layout.is_free[output.indices.noise].any()

    def __iter__(self) -> Iterator[str]:
        exact_rows = self.output.noise.exact_rows()
        if self._has_noise and len(exact_rows):
            yield self._of_exact_rows(exact_rows)
        if not self._testable:
            return
        # The other tests go without the outliers, so that one fault does not set them all off.
        apart = significance.outliers(self.residuals, self.span, self.rate)
        kept = np.setdiff1d(np.arange(self.span.start, self.span.stop), apart.positions)
        regression = apart.rest.regression(kept)
        outliers = self._beyond_the_noise(apart)
        yield from self._of_misfit(outliers.rest, len(outliers.positions))
        has_outliers = len(outliers.positions) > 0
        can_show_patterns = self._can_show_patterns(regression)
        spread = self._spread(regression, self._level()[kept]) if can_show_patterns else None
        if spread is not None:
            yield self._of_spread(spread, outliers)
            regression = _evened(regression, spread.relative_sd)
        elif has_outliers:
            yield self._of_outliers(outliers)
        # An outlier distorts the discrepancy's hyperparameters, which leaves a pattern of its own.
        if can_show_patterns and not (has_outliers and self.problem.processes):
            yield from self._of_autocorrelation(regression, kept)

    def named_outliers(self) -> list[Outlier]:
        if not self._testable:
            return []
        found = self._beyond_the_noise(significance.outliers(self.residuals, self.span, self.rate))
        rows, sizes = self.residuals.whitener.rows[found.positions], self._sizes(found)
        return [Outlier(int(rows[i]), self._rows(rows[[i]]), float(sizes[i])) for i in np.argsort(-sizes)]

    @property
    def _has_noise(self) -> bool:
        return bool(self.residuals.v[self.output.indices.noise].any())

    @property
    def _testable(self) -> bool:
        """Exact data have no noise to test, and a few exact rows distort every residual."""
        if not self._has_noise or len(self.output.noise.exact_rows()):
            return False
        return self.residuals.freedom(self.span) >= 1 / 2

    @property
    def _normal_limit(self) -> float:
        """The size that the largest of this output's standard normal values seldom exceeds."""
        return float(-ndtri(self.rate / (2 * (self.span.stop - self.span.start))))

    def _can_show_patterns(self, regression: Regression) -> bool:
        if regression.freedom < _LEAST_FOR_PATTERNS:
            return False
        return bool(np.sum(regression.residuals**2) > _NEGLIGIBLE**2 * regression.freedom)

    def _rows(self, rows: Index) -> str:
        """Such as "rows 3, 17", by the user's labels."""
        y, x = self.problem.y, self.problem.x
        labels = x.index if x is not None and x.indexed and not y.indexed else y.index
        return f"{'rows' if len(rows) > 1 else 'row'} {listing(labels[rows])}"

    def _of_exact_rows(self, rows: Index) -> str:
        return (
            f"sigma{self.suffix} is zero, or next to it, in {self._rows(rows)}. That counts as exact data, which "
            "the fit must pass through whatever the other rows say. " + self.remedies.of_exact_rows()
        )

    def _beyond_the_noise(self, found: significance.Outliers) -> significance.Outliers:
        """These outliers, or none if all lie within the noise that the model allows."""
        residuals = self.residuals
        in_noise_sds = np.abs(residuals.standardised * residuals.sd / residuals.whitener.sd)
        least = self._normal_limit if self.sigma_is_given else 1
        if not self.output.noise.takes_outliers and np.any(in_noise_sds[found.positions] > least):
            return found
        return significance.Outliers(found.positions[:0], found.sizes[:0], residuals)

    def _sizes(self, outliers: significance.Outliers) -> Array:
        if self.sigma_is_given:  # the other rows may scatter far less than it, or not at all
            return np.fmin(outliers.sizes, np.abs(self.residuals.standardised[outliers.positions]))
        return outliers.sizes

    def _of_outliers(self, outliers: significance.Outliers) -> str:
        rows = self._rows(self.residuals.whitener.rows[outliers.positions])
        size = self._sizes(outliers).max()
        if len(outliers.positions) == 1:
            finding = f"There is an outlier in {rows}{self.of_output}: it lies"
            them = "it"
        else:
            finding = f"There are outliers in {rows}{self.of_output}: they lie up to"
            them = "them"
        return (
            f"{finding} {size:.3g} standard deviations from what the other rows predict, and can "
            f"sway the estimates and their intervals. Check {them} for a mistake. "
            f"{self.remedies.of_outliers(them)} If the data are right, the model fails there."
        )

    def _of_misfit(self, rest: Residuals, n_outliers: int) -> Iterator[str]:
        found = significance.misfit(rest, self.span)
        if not found.p_value < self.rate:
            return
        noise = self.output.indices.noise
        if self.output.noise.doubts(rest.v[noise], self.problem.priors.take(noise), self.suffix):
            return  # the noise has said so itself
        ratio = np.sqrt(found.chi_squared / found.freedom)
        limit = self.remedies.noise_limit(self.suffix)
        finding = (
            f"The data miss the model by {ratio:.3g} times what {limit} allows (χ² = {found.chi_squared:,.0f} on "
            f"{found.freedom:,.0f} degrees of freedom{', outliers aside' if n_outliers else ''})."
        )
        if ratio < _SLIGHT_MISFIT:
            yield (
                f"{finding} That is slight, and shows only because there are so many rows. You can "
                f"{self.remedies.more_noise}, which widens the intervals by about {ratio - 1:.1%}."
            )
            return
        worst = self.span.start + np.nan_to_num(np.abs(rest.standardised[self.span])).argmax(keepdims=True)
        yield (
            f"{finding} The worst is {self._rows(rest.whitener.rows[worst])}. The intervals are too narrow. "
            + self.remedies.of_misfit()
        )

    def _level(self) -> Array:
        """Each row's prediction: f and the trend, which carry no noise, unless the discrepancy is the signal."""
        model, observed = self.residuals.model, self.residuals.observed
        predicted = np.where(np.isnan(self.residuals.sd), model, self.residuals.predicted)
        own = self.span
        if np.var((predicted - model)[own]) > np.var(model[own]) + np.var((observed - predicted)[own]):
            return predicted
        return model

    def _spread(self, regression: Regression, level: Array) -> significance.Spread | None:
        """A significant change with the prediction's size, or with its value where it has both signs."""
        levels = [np.abs(level), level] if level.min() < 0 < level.max() else [np.abs(level)]
        if self.problem.transforms[self.output.column].name:
            levels = [level]  # the sign of a log says nothing of the prediction's size
        found = min((significance.spread(regression, one) for one in levels), key=lambda one: one.p_value)
        return found if found.p_value < self.rate / len(levels) else None

    def _of_spread(self, spread: significance.Spread, outliers: significance.Outliers) -> str:
        """Uneven spread makes good rows look like outliers, so this names them, but does not say to drop them."""
        grows = spread.ratio > 1
        factor = spread.ratio if grows else 1 / spread.ratio
        finding = (
            f"The spread of the residuals{self.of_output} {'grows' if grows else 'shrinks'} with the prediction, "
            f"about {factor:,.{0 if factor > 10 else 2}f} times from the smallest to the largest."
        )
        remedy, afterwards = self.remedies.of_spread(grows), _LOOK
        if len(outliers.positions):
            rows = self._rows(self.residuals.whitener.rows[outliers.positions])
            afterwards = f"There may be an outlier in {rows} as well, or only that spread. {_LOOK}"
        if factor < _SLIGHT_SPREAD:
            return (
                f"{finding} That is slight, and shows only because there are so many rows. It hardly affects eta. "
                f"{remedy} {afterwards}"
            )
        return f"{finding} So the rows are weighted wrongly, and the intervals are unreliable. {remedy} {afterwards}"

    def _of_autocorrelation(self, regression: Regression, kept: Index) -> Iterator[str]:
        orders = orderings(self.problem, self.residuals.whitener.rows[kept], self.residuals.observed[kept])
        tests = {name: significance.autocorrelation(regression, order) for name, order in orders.items()}
        failed = [name for name, test in tests.items() if test.p_value < self.rate / len(tests)]
        if not failed:
            return
        # Rows are often sorted by an input, so their own order is blamed only if no input shows the pattern.
        name = max(failed, key=lambda name: (name is not None, tests[name].correlation))
        correlation = tests[name].correlation
        if self._sigma_is_only_generous(regression, correlation):
            return
        where = "in the order of the rows"
        if name is not None:
            x = self.problem.x
            where = f"along {name}" if x is not None and (x.labels or len(x.names) > 1) else "along x"
        finding = f"The residuals{self.of_output} are autocorrelated {where} ({correlation:.2g} between neighbours)."
        if name is None:
            cause = "The measurements may drift, or share errors"
            remedy = "Add the time or the batch as a column of x, with a discrepancy, or average neighbouring rows."
        elif self.problem.processes:
            cause = "The discrepancy does not follow them, or the errors are correlated"
            remedy = self.remedies.of_rough_discrepancy()
        else:
            cause = "Either f misses the data's shape or the errors are correlated"
            remedy = "Add a discrepancy, such as discrepancy='rational', or mend f."
        remedy = f"{remedy} {self.remedies.of_correlated_errors(name)}".strip()
        if correlation < _SLIGHT_CORRELATION:
            yield (
                f"{finding} That is slight, and shows only because there are so many rows. {cause}, by little "
                f"beside the noise, though perhaps not beside intervals as narrow as these. {remedy}"
            )
        else:
            yield f"{finding} {cause}, so the intervals are too narrow. {remedy} {_LOOK}"

    def _sigma_is_only_generous(self, regression: Regression, correlation: float) -> bool:
        """Whether too large a given σ explains this autocorrelation.

        It shrinks the noise's share of the whitened residuals, and leaves the smooth share of a right discrepancy.
        Their correlation is then high, but their covariance is no more than chance gives at unit variance.
        """
        variance = np.sum(regression.residuals**2) / regression.freedom
        if not (self.sigma_is_given and self.problem.processes and variance < 1):
            return False
        return bool(correlation * variance < -ndtri(self.rate) / np.sqrt(regression.freedom))


def _evened(regression: Regression, relative_sd: Array) -> Regression:
    """The weighted regression whose residuals have one variance again, and the same sum of squares as before."""
    weights = relative_sd.min() / relative_sd
    residuals, basis = Regression.of(regression.residuals * weights, regression.basis * weights[:, None])
    return Regression(residuals * np.linalg.norm(regression.residuals) / np.linalg.norm(residuals), basis)
