"""What to try for each fault of the residuals, given the noise and the transform that an output already has.

Each remedy names only options that the output's data and its other options allow.
"""

import numpy as np

from rkcal.model.noise.correlated import CorrelatedNoise
from rkcal.model.noise.counts import NegativeBinomialNoise
from rkcal.model.noise.known import KnownCovariance
from rkcal.model.noise.normal import KnownErrors
from rkcal.model.problem import Output, Problem

_OVERDISPERSED = "noise='negative_binomial'"
_ROUGHER = {"exponential": "", "matern32": "kernel='exponential'"}  # than each of these kernels


class Remedies:
    """Whole sentences, unless a method says otherwise."""

    def __init__(self, problem: Problem, output: Output) -> None:
        self.problem = problem
        self.output = output
        self.noise = noise = output.noise
        self.transform = problem.transforms[output.column].name
        readings = noise.measured.readings
        self.could_be_counts = bool(np.all((readings >= 0) & (readings % 1 == 0)))
        self.could_take_log = bool(np.all(readings > 0))
        self.is_poisson = noise.discrete and not isinstance(noise, NegativeBinomialNoise)
        self.is_known = isinstance(noise, KnownCovariance)
        self.is_correlated = isinstance(noise, CorrelatedNoise)

    def noise_limit(self, suffix: str) -> str:
        """A name for what bounds the size of the noise. `suffix` names the output, if there are several."""
        if self.is_poisson:
            return "Poisson noise" + (f" in {self.output.name}" if suffix else "")
        if self.is_known:
            return "the given covariance" + (f" of {self.output.name}" if suffix else "")
        position = 1 if self.noise.discrete or self.noise.uses_level else 0
        is_free = self.problem.layout.is_free[self.output.indices.noise[position]]
        return f"{'the prior of' if is_free else 'the given'} {self.noise.names[position]}{suffix}"

    @property
    def more_noise(self) -> str:
        """A clause, in the imperative."""
        if self.is_poisson:
            return f"use {_OVERDISPERSED} to estimate the extra scatter"
        if self.noise.discrete:
            return "allow a smaller dispersion"
        if self.is_known:
            return "enlarge the covariance by any errors that it leaves out"
        if self.noise.uses_level:
            return "leave sigma and kappa to be estimated"
        return "use sigma=None to estimate it"

    def of_misfit(self) -> str:
        of_f = "widen the priors of tau and theta" if self.problem.processes else "add a discrepancy"
        if self.noise.discrete:
            return f"If the counts come in clusters, {self.more_noise}. If they do not, f is wrong: {of_f}."
        name = "the covariance" if self.is_known else "sigma"
        scale = f" (it is on the {self.transform} scale)" if self.transform else ""
        return (
            f"Check {name} and its units{scale}, or {self.more_noise}. If {name} is right, f is not: {of_f}."
        )

    def of_outliers(self, them: str) -> str:
        if self.noise.discrete:
            instead = self.more_noise
        elif self.is_known:
            instead = f"give {them} a larger variance in the covariance"
        elif self.noise.uses_level and self.could_take_log:
            instead = "use noise='student' with transform='log', which discounts outliers"
        else:
            instead = "use noise='student', which discounts outliers"
        if self.problem.sites.series:  # f needs every row
            return f"Then put NaN in y for {them}, or {instead}."
        return f"Then drop {them}, or {instead}."

    def of_exact_rows(self) -> str:
        if self.could_be_counts:
            return (
                "If these are counts, use noise='poisson' in place of sigma. Else give the real error there."
            )
        return "Give the real error there."

    def of_spread(self, grows: bool) -> str:
        if self.is_known:
            return "Check the variances in the covariance."
        if self.is_poisson and grows:
            return f"Use {_OVERDISPERSED}, whose variance grows faster."
        if self.noise.discrete:
            return "The counts may have a background, or excess zeros, that f leaves out."
        options = self._steeper() if grows else self._flatter()
        if not options:
            normal = "noise='normal' and " if self.is_correlated or self.noise.uses_level else ""
            options = [f"{normal}a sigma for each row that follows the real errors"]
        return f"Use {'; or '.join(options)}."

    @property
    def _could_be_proportional(self) -> bool:
        return not (self.noise.uses_level or self.is_correlated or self.noise.censored.any())

    def _steeper(self) -> list[str]:
        """The options under which the errors grow faster with the signal than they do now."""
        if self.transform not in (None, "sqrt") or self.noise.uses_level:
            return []
        options = []
        if self.could_be_counts and not self.is_correlated:
            options.append(f"noise='poisson' or {_OVERDISPERSED} if these are counts")
        if self.could_take_log:
            options.append("transform='log' if the errors are a share of the signal")
        if self._could_be_proportional and self.transform is None:
            options.append("noise='proportional' for errors with a constant and a relative part")
        if options and not self.problem.layout.is_free[self.output.indices.noise[0]]:
            options[-1] += ". Leave sigma out then"
        return options

    def _flatter(self) -> list[str]:
        """The options under which they grow more slowly."""
        if self.transform not in ("log", "sqrt"):
            return []
        options = ["transform='sqrt'"] if self.transform == "log" else []
        if self._could_be_proportional:
            return [*options, "no transform, with noise='proportional' if the errors have a relative part"]
        return [*options, "no transform"]

    def of_rough_discrepancy(self) -> str:
        rougher = _ROUGHER.get(self.problem.discrepancy.kernel.name, "kernel='matern32' or 'exponential'")
        return f"Try {rougher + ', or ' if rougher else ''}wider priors of theta and tau."

    def of_correlated_errors(self, along: str | None) -> str:
        """For errors that are alike along this input, or in the rows' own order. Empty if no option helps."""
        if self.is_known:
            return "Check the correlations in the covariance."
        if (
            self.is_correlated
            or self.noise.latent
            or self.noise.uses_level
            or isinstance(self.noise, KnownErrors)
        ):
            return ""
        x, measured = self.problem.x, self.noise.measured
        if along is None or x is None:
            return "With a column of times, rkcal.noise.Correlated(along=...) allows for drifting errors."
        if len(np.unique(measured.inputs[:, x.names.index(along)])) < len(measured.rows):
            return ""
        option = "'correlated'" if len(x.names) == 1 else f"rkcal.noise.Correlated(along={along!r})"
        return f"If it is the errors, use noise={option}."
