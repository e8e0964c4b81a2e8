"""Sobol indices of f over η's priors, from a design that doubles until they are precise."""

import time
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
from tqdm import tqdm

from rkcal import _labelled
from rkcal._feedback import listing, progress, warn
from rkcal._interrupts import check_interrupt, immediate_interrupt
from rkcal.core import Array, Mask
from rkcal.core.sequence import sobol
from rkcal.core.sobol_sums import SobolSums
from rkcal.model.problem import Problem
from rkcal.model.variables import eta_labels
from rkcal.results.passes import quickest
from rkcal.simulators.interface import Response, Simulator

if TYPE_CHECKING:
    import xarray

# Each sample takes two calls of f, and one more for each parameter.
_LEAST_SAMPLES, _MOST_SAMPLES = 2**10, 2**14
_MOST_VALUES = 2**29  # of f's in all, beyond which the design stops doubling
_CHUNK_VALUES = 2**20  # of f's, that are held at once
# The design has so many parts, each a Sobol sequence of its own, so that their scatter gives a standard error.
_PARTS = 8
_MOST_PER_PART = _MOST_SAMPLES // _PARTS
_PRECISE, _DOUBTFUL = 0.003, 0.03  # standard errors
_FEWEST_WORKING = 64  # samples, from which a value gets indices
_ROUNDING = 1e-12  # of a value, or of its output's typical sd: less variation than this is none
_EDGE = 1e-12  # the least distance of a quantile from 0 and 1
_CHECKS = 64  # values of η at which a tape of a series must match f
_LONG = 60  # seconds, for the least number of samples
_TOO_SLOW_TO_TRY = 1.0  # seconds for a call. Such an f is announced before it is called at all.


def sensitivity(problem: Problem, rng: np.random.Generator) -> "xarray.Dataset":
    _check(problem)
    n_free = len(problem.parameters.priors.free)
    unit = np.vstack([sobol(_MOST_PER_PART, 2 * n_free, rng) for _ in range(_PARTS)]).clip(_EDGE, 1 - _EDGE)
    first, second = map(problem.parameters.priors.from_unit, np.hsplit(unit, 2))
    simulator = problem.simulator.untransformed.everywhere().fresh()
    with np.errstate(all="ignore"), immediate_interrupt():
        response = _quickest(problem, simulator, first)
        with progress("Calling f", _LEAST_SAMPLES * (n_free + 2), show=None) as bar:
            study = _Study(problem, response, first, second, bar)
            while study.is_worth_doubling:
                study.double()
        _report(study, simulator)
        return _labelled_indices(problem, study)


def _check(problem: Problem) -> None:
    parameters = problem.parameters
    priors, names = parameters.priors, parameters.names
    if problem.simulator.kind is None or not len(priors.free):
        raise ValueError("sensitivity() needs an f, and at least one parameter in eta that is not fixed.")
    independent = "Sobol indices need independent priors, but"
    if pooled := [names[one.centre] for one in parameters.groupings if one.pooled]:
        raise ValueError(
            f"{independent} rkcal.pooled ties the levels of {listing(pooled)} together. Use model.replace(eta=...) "
            "to give it one plain prior that spans all levels, or rkcal.per."
        )
    if priors.correlated:
        tied = [
            name for name, row in zip(names, priors.correlation, strict=True) if np.count_nonzero(row) > 1
        ]
        raise ValueError(
            f"{independent} those of {listing(tied)} are correlated. Use model.replace(eta=...) to give each its own."
        )
    if improper := [name for name, prior in zip(names, priors.each, strict=True) if not prior.proper]:
        raise ValueError(f"sensitivity() draws from eta's priors, so {listing(improper)} needs a proper one.")


def _quickest(problem: Problem, simulator: Simulator, etas: Array) -> Response:
    """A tape of f if it can have one, and else f itself, with a warning if that will take long."""
    rows, seconds = problem.sites.rows, simulator.seconds
    if seconds > _TOO_SLOW_TO_TRY:
        _announce(problem, seconds)
    if problem.sites.series:  # its tape is a long chain, which only compiled code runs quickly
        response = simulator.differentiated(rows, False, problem.probes(etas[:_CHECKS], problem.start))
    else:
        response = quickest(problem, simulator, rows, etas).response
    if seconds <= _TOO_SLOW_TO_TRY and _least_calls(problem) * seconds > _LONG:
        response.values(etas[0])  # which may pay for compiling
        start = time.perf_counter()
        response.values(etas[1])
        _announce(problem, min(seconds, time.perf_counter() - start))
    return response


def _least_calls(problem: Problem) -> int:
    return _LEAST_SAMPLES * (len(problem.parameters.priors.free) + 2)


def _announce(problem: Problem, seconds: float) -> None:
    least = seconds * _least_calls(problem)
    if least > _LONG:
        warn(
            f"f takes {seconds:.2g} s a call, so sensitivity() will need at least {least / 60:,.0f} minutes, and "
            f"perhaps {_MOST_SAMPLES // _LEAST_SAMPLES} times that. An emulator needs far fewer calls: make one with "
            "rkcal.Emulator.from_simulator, and call model.replace(f=emulator).sensitivity()."
        )


class _Study:
    """The sums over the samples so far. `first` and `second` hold each sample's two values of η, part by part."""

    def __init__(self, problem: Problem, response: Response, first: Array, second: Array, bar: tqdm) -> None:
        self.problem = problem
        self.free = problem.parameters.priors.free
        self.samples = _LEAST_SAMPLES
        self.failed: Array | None = None  # the first η at which f lacked a value that the data need
        self._response = response
        self._first, self._second = first, second
        self._bar = bar
        self._per_sample = (len(self.free) + 2) * problem.stacking.size
        self._centre = np.empty(0)
        self._parts = self._sums(0, self.samples // _PARTS)

    @property
    def whole(self) -> SobolSums:
        return reduce(SobolSums.plus, self._parts)

    @property
    def is_worth_doubling(self) -> bool:
        affordable = self.samples < _MOST_SAMPLES and 2 * self.samples * self._per_sample <= _MOST_VALUES
        return affordable and self.error > _PRECISE

    def double(self) -> None:
        self._bar.total *= 2
        length = self.samples // _PARTS
        self._parts = list(map(SobolSums.plus, self._parts, self._sums(length, length)))
        self.samples *= 2

    @property
    def indices(self) -> Array:
        """As `SobolSums.indices`, but 0 where f does not vary, and NaN where it seldom works."""
        whole = self.whole
        found = np.where(self._varies(whole), np.clip(whole.indices, 0, 1), 0)
        return np.where(self.known(whole), found, np.nan)

    @property
    def error(self) -> float:
        """The largest standard error of any index."""
        whole = self.whole
        counted = self.known(whole) & self._varies(whole)
        errors = np.std([np.nan_to_num(part.indices) for part in self._parts], axis=0, ddof=1) / _PARTS**0.5
        return float(errors[..., counted].max(initial=0))

    @staticmethod
    def known(sums: SobolSums) -> Mask:
        return (sums.samples >= _FEWEST_WORKING) & np.isfinite(sums.variance)

    def _varies(self, sums: SobolSums) -> Mask:
        stacking = self.problem.stacking
        sd = np.sqrt(sums.variance)
        # The median stands for an output's variation, since one row may have far more than all others.
        by_output = np.median(stacking.split(np.nan_to_num(sd)), axis=1)
        size = np.abs(sums.mean + self._centre) + np.repeat(by_output, len(self.problem.sites.rows))
        return sd > _ROUNDING * size

    def _sums(self, start: int, length: int) -> list[SobolSums]:
        """Over so many samples of each part."""
        chunk = min(length, 2 ** max(int(np.log2(_CHUNK_VALUES / self._per_sample)), 1))
        return [
            reduce(
                SobolSums.plus,
                (self._chunk(slice(i, i + chunk)) for i in range(begin, begin + length, chunk)),
            )
            for begin in range(start, _MOST_SAMPLES, _MOST_PER_PART)
        ]

    def _chunk(self, samples: slice) -> SobolSums:
        first, second = self._first[samples], self._second[samples]
        swapped = np.eye(first.shape[1], dtype=bool)[self.free, None]
        points = np.concatenate([[first, second], np.where(swapped, second, first)])
        values = np.array([self._values(etas).T for etas in points])
        if not self._centre.size:  # sums about it keep their digits, however large f is beside its variation
            self._centre = np.ma.median(np.ma.masked_invalid(values[0]), axis=1).filled(0)
        return SobolSums.of(values, self._centre)

    def _values(self, etas: Array) -> Array:
        values = self._response.values_at_each(etas, self.problem.stacking.size)
        check_interrupt()
        self._bar.update(len(etas))
        if self.failed is None:
            self.failed = next(iter(etas[~np.isfinite(values[:, self.problem.observed]).all(axis=1)]), None)
        return values


def _report(study: _Study, simulator: Simulator) -> None:
    """Raise or warn if the indices are not what they seem. f may lack values where nothing was measured."""
    problem, whole = study.problem, study.whole
    if study.failed is not None:
        example = (
            simulator.tally.first or f"at {problem.parameters.describe(study.failed)} it returned NaN or inf"
        )
        advice = f"For one, {example}. Mend f, or narrow the priors."
        if not study.known(whole)[problem.observed].any():
            raise ValueError(f"f fails over too much of eta's prior for sensitivity(). {advice}")
        lost = 1 - whole.samples[problem.observed].min() / study.samples
        warn(
            f"f fails over part of eta's prior, so up to {100 * lost:.2g}% of the samples are left out. The indices "
            f"then describe the rest, and only roughly unless that is a box. {advice}"
        )
    if study.error > _DOUBTFUL:
        warn(
            f"The Sobol indices have standard errors of up to {study.error:.2f}, because a few extreme values of f "
            "make much of its variance. Narrow the priors, or study the logarithm of f."
        )


def _labelled_indices(problem: Problem, study: _Study) -> "xarray.Dataset":
    """At each row of the data."""
    import xarray

    x, outputs = problem.x, problem.y.names
    inputs, columns = ([], []) if x is None else (x.names, x.shown(x.values))
    coords = _labelled.coordinates(inputs, columns, outputs, reserved=("first", "total", "parameter"))
    labels = eta_labels(problem)
    coords["parameter"] = [labels[i] for i in study.free]
    by_site = study.indices.reshape(2, len(study.free), len(outputs), -1).mT
    by_row = by_site if x is None else by_site[:, :, problem.sites.of_row]
    dims = ["parameter", "point", "output"]
    if len(outputs) == 1:
        by_row, dims = by_row[..., 0], dims[:-1]
    attrs = {"calls": study.samples * (len(study.free) + 2), "standard_error": study.error}
    return xarray.Dataset({"first": (dims, by_row[0]), "total": (dims, by_row[1])}, coords, attrs)
