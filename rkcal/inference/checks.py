"""Reasons not to trust an estimate, each in plain words with what to try.

`typical` is always the mode of v, or its posterior median.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.special import chdtrc

from rkcal._feedback import listing
from rkcal.core import Array, Index
from rkcal.core.transforms import by_output
from rkcal.inference import conflict
from rkcal.inference.least_squares import ordinary_criterion
from rkcal.inference.marginal import Mode
from rkcal.inference.modes import Modes
from rkcal.model.covariance import Whitener
from rkcal.model.hyperpriors import FLOOR
from rkcal.model.noise.by_level import CENTRE, NoiseByLevel
from rkcal.model.problem import Output, Problem

_LEAST_CROSSINGS = 5  # for each chain, before its time in each mode is taken as that mode's weight
_HARD_PULL = 2  # in sds past a bound
_MOST_PILES = 8  # that get a warning each
_FAR_TOO_SMALL = 0.02  # f over y, which suggests a slip of units
_PRIOR_TAIL = 0.999
_MISFIT_P_VALUE = 1e-3
_FAILURE_PROBES = 200
# A draw rests on an emulator's guess if its sum of squares is so many times the best, and the guess gains this χ².
_FAR_WORSE, _EXCUSED = 4, 25
_GUESSWORK_PROBES, _GUESSWORK_SHARE = 50, 0.2
_HUGE_ON_LOGS = 3
_NEAR_FLOOR = 3  # times the floor
# A prior of θ is out of scale if nearly all of it lies beyond these multiples of the input's range.
_SHORTEST_LENGTH, _LONGEST_LENGTH = 1e-4, 1e3

_IF_PLAUSIBLE = "If such values are plausible, widen the priors; if not, check f and its units."


def of_unseen_modes(modes: Modes) -> list[str]:
    """For `fit()`, which shows one mode."""
    return _several_modes(modes, "This result shows only the first, and sample() would weigh them all")


def of_unweighed_modes(modes: Modes, v: Array) -> list[str]:
    """For the chains `v`, which may have crossed between the modes in the right proportions."""
    nearest = modes.nearest(v)
    crossings = np.sum(np.diff(nearest) != 0, axis=1)
    if np.all(crossings >= _LEAST_CROSSINGS) and len(np.unique(nearest)) >= len(modes.heavy()):
        return []
    return _several_modes(modes, "The chains do not weigh them correctly")


def _several_modes(modes: Modes, consequence: str) -> list[str]:
    problem, heavy = modes.problem, modes.heavy()
    if len(heavy) < 2:
        return []
    described = "; ".join(
        f"{problem.parameters.describe(mode.v[problem.layout.eta])} (about {share:.0%})"
        for mode, share in heavy
    )
    return [
        f"eta has several modes: {described}. {consequence}. Narrow eta's priors to the one that makes "
        "physical sense."
    ]


def of_level_rivals(problem: Problem, mode: Mode, consequence: str) -> list[str]:
    """Of single levels that have a second optimum."""
    names, rivals = problem.parameters.names, mode.level_rivals
    found = [
        f"eta[{names[i]}] at {mode.v[i]:.4g} or {rivals[i]:.4g}" for i in np.flatnonzero(~np.isnan(rivals))
    ]
    if not found:
        return []
    return [
        f"Some levels have several modes: {listing(found, 4)}. {consequence}. Narrow the prior to the one that "
        "makes physical sense."
    ]


def of_bounds(problem: Problem, mode: Mode, typical: Array) -> Iterator[str]:
    """Of priors that keep η from where the data would have it."""
    observed = problem.observed
    piles = list(_of_piles(problem, mode, typical))
    yield from piles[:_MOST_PILES] or _of_hidden_conflict(problem, mode)
    if len(piles) > _MOST_PILES:
        yield f"{len(piles) - _MOST_PILES} more values of eta are piled against a bound too."
    inverses = [one.inverse for one in problem.transforms]
    f, y = (np.linalg.norm(by_output(inverses, one)[observed]) for one in (mode.values, problem.means))
    ratio = f / (y + 1e-300)
    if mode.pull.any() and not problem.trend.terms and 0 < ratio < _FAR_TOO_SMALL:
        yield f"At its best, f is about {1 / ratio:.0f} times smaller than y. Check the units of x, y and eta."


def _of_piles(problem: Problem, mode: Mode, typical: Array) -> Iterator[str]:
    layout = problem.layout
    pulls = mode.pull[layout.positions(layout.free_eta, layout.searched)]
    for i, pull in zip(layout.free_eta, pulls, strict=True):
        prior = problem.priors.each[i]
        if abs(pull) > _HARD_PULL and abs(typical[i] - mode.v[i]) < prior.spread / 2:
            side, bound = ("upper", prior.high) if pull > 0 else ("lower", prior.low)
            yield (
                f"eta[{problem.parameters.names[i]}] is piled against its {side} bound, {bound:.6g}: the data "
                "pull it well past. Widen its prior, or check f and its units."
            )


def _of_hidden_conflict(problem: Problem, mode: Mode) -> Iterator[str]:
    for rival in conflict.beyond_priors(problem, mode):
        yield (
            f"The data conflict with {_priors_of(problem, rival.excluded)}, and the discrepancy makes up the "
            f"difference. Near {problem.parameters.describe(rival.eta)}, f's residuals would be about "
            f"{rival.closer:.3g} times smaller than the priors allow. {_IF_PLAUSIBLE}"
        )


def _priors_of(problem: Problem, indices: Index) -> str:
    names = listing(f"eta[{problem.parameters.names[i]}]" for i in indices)
    return f"the {'priors' if len(indices) > 1 else 'prior'} of {names}"


def of_estimates(problem: Problem, typical: Array, hyperpriors: bool) -> Iterator[str]:
    """Of the hyperparameters."""
    yield from _of_spreads(problem, typical)
    for output in problem.outputs:
        suffix = f"[{output.name}]" if len(problem.outputs) > 1 else ""
        noise = output.indices.noise
        if hyperpriors:
            yield from _of_tails(problem, output, typical, suffix)
        yield from _of_floor(problem, output, typical, suffix)
        yield from output.noise.doubts(typical[noise], problem.priors.take(noise), suffix)
        yield from _of_lengths(problem, output)
        yield from _of_scale(problem, output, typical, suffix)
        yield from _of_sides(output, suffix)


def _of_spreads(problem: Problem, typical: Array) -> Iterator[str]:
    for population in problem.populations:
        prior, spread = problem.priors.each[population.spread], typical[population.spread]
        if not prior.fixed and spread > prior.quantile(_PRIOR_TAIL):
            yield (
                f"spread[{population.name}] = {spread:.3g} lies far in the tail of its prior, {prior}. The levels "
                "differ more than that allows: give rkcal.pooled a wider spread, or use rkcal.per."
            )


def _sizes(output: Output) -> dict[str, int]:
    """The indices of τ and of the noise's parameters, by name."""
    indices = output.indices
    names = [
        name for name in indices.noise_names if not isinstance(output.noise, NoiseByLevel) or name == CENTRE
    ]
    return {"tau": indices.tau} | {
        "sigma" if name == CENTRE else name: indices.of_noise(name) for name in names
    }


def _of_tails(problem: Problem, output: Output, typical: Array, suffix: str) -> Iterator[str]:
    for name, i in _sizes(output).items():
        prior = problem.priors.each[i]
        if prior.fixed or not prior.proper or typical[i] <= prior.quantile(_PRIOR_TAIL):
            continue
        # A limit is often deliberate, and then the estimate rests on it. That matters only if it leaves a misfit.
        if np.isinf(prior.high) or _misfits(problem, typical):
            yield (
                f"{name}{suffix} = {typical[i]:.3g} lies far in the tail of its prior, {prior}. If f misses "
                f"the data by an offset, check its units or add trend='constant'; else widen {name}'s prior."
            )


def _misfits(problem: Problem, v: Array) -> bool:
    """Whether the residuals are too large for v's own covariance."""
    values = problem.f(v)
    if values is None:
        return True
    chi_squared = Whitener.at(problem, v).squares(problem.residual(v, values))
    return bool(chdtrc(problem.observed.sum(), chi_squared) < _MISFIT_P_VALUE)


def _of_floor(problem: Problem, output: Output, typical: Array, suffix: str) -> Iterator[str]:
    """Of the noise's first parameter, which is its size; or of τ, where the data are exact."""
    name, i = output.indices.noise_names[0], output.indices.noise[0]
    if isinstance(output.noise, NoiseByLevel) and problem.x is not None:
        level = int(typical[output.indices.noise[: len(output.noise.codes)]].argmin())
        label = problem.x.categories[int(output.noise.column[0])].texts[level]
        name, i = f"sigma[{label}]", output.indices.noise[level]
    if not typical[i]:
        name, i = "tau", output.indices.tau
    prior = problem.priors.each[i]
    has_floor = not prior.fixed and prior.low <= FLOOR * output.measured.scale
    if has_floor and typical[i] < _NEAR_FLOOR * prior.low:
        yield (
            f"{name}{suffix} rests on its floor, {prior.low:.2g}: the model fits the data exactly, or "
            "replicates agree exactly, so the intervals are far too narrow for real measurements. Give sigma "
            "the measurements' real precision."
        )


def _of_scale(problem: Problem, output: Output, typical: Array, suffix: str) -> Iterator[str]:
    """A given error of e^3 times either way is hardly ever meant."""
    noise, indices = output.noise, output.indices.noise
    if problem.transforms[output.column].name == "log" and not problem.layout.is_free[indices[0]]:
        largest = noise.sd_at_data(typical[None, indices], output.measured.rows).max()
        if largest > _HUGE_ON_LOGS:
            yield (
                f"The given error{suffix} reaches {largest:.3g}, but under transform='log' it is the error of log y. "
                "If yours are in y's units, divide them by y."
            )


def _of_sides(output: Output, suffix: str) -> Iterator[str]:
    sides, readings = output.noise.censored, output.measured.readings
    for side, limit, meaning in [(1, "lower", "above"), (-1, "upper", "below")]:
        if np.sum(sides == side) > 1 and np.max(side * readings[sides == side]) < np.min(
            side * readings[sides == 0]
        ):
            yield (
                f"censored{suffix} is {side:+d}, which means 'at or {meaning} y', only where y is beyond all the other "
                f"readings on the opposite side. If that is a {limit} limit of the instrument, give {-side:+d} there."
            )


def _of_lengths(problem: Problem, output: Output) -> Iterator[str]:
    for name, span, i in zip(problem.inputs, problem.sites.span, output.indices.theta, strict=False):
        prior = problem.priors.each[i]
        shortest, longest = prior.quantile([0.01, 0.99])
        if not prior.fixed and (shortest > _LONGEST_LENGTH * span or longest < _SHORTEST_LENGTH * span):
            yield (
                f"The prior of theta, {prior}, is out of all scale with {name}'s range, {span:.3g}. "
                "Check its units."
            )


def of_search(modes: Modes) -> list[str]:
    """Of better fits than this result's: one that the search found, or any that it may have missed."""
    notes = [_of_outweighed(modes.problem, rival) for rival in conflict.outweighed(modes)]
    if not modes.sure:
        notes.append(
            "The fit has many local optima in eta, and the search ran out of time before it could be sure of the "
            "best, so this result may be at the wrong one. Narrow eta's priors, above all those of any frequency."
        )
    return notes


def _of_outweighed(problem: Problem, rival: conflict.Rival) -> str:
    finding = (
        f"f fits the data far better at {problem.parameters.describe(rival.eta)}, where its residuals are "
        f"{rival.closer:.3g} times smaller than in this result."
    )
    if len(rival.excluded):
        return f"{finding} That is ruled out by {_priors_of(problem, rival.excluded)}. {_IF_PLAUSIBLE}"
    return (
        f"{finding} But so little of eta's priors lies there that their width outweighs the better fit. Narrow "
        "them to plausible values, or use priors on a log scale, such as pm.LogNormal.dist."
    )


def of_failures(problem: Problem, draws: Array) -> list[str]:
    """f's failures matter only if they border on the posterior, whose `draws` have a v in each row.

    So f is tried at draws that have been pushed aside by about half of the posterior's width.
    """
    if not problem.simulator.tally.failures:
        return []
    here, first, second = np.random.default_rng(0).choice(draws, (3, _FAILURE_PROBES))
    pushed = here + (first - second) / 2
    low, high = problem.priors.bounds
    eta = problem.layout.eta
    own = problem.fresh()
    possible = pushed[np.all(((low <= pushed) & (pushed <= high))[:, eta], axis=1)]
    own.response.expect(possible[:, eta])
    for v in possible:
        own.f(v)
    tally = own.simulator.tally
    if not tally.failures:
        return []
    return [
        f"f failed at {tally.failures} of {tally.calls} values of eta in and around the posterior, which leaves "
        f"such values out. For one, {tally.first}. If they are impossible, all is well; if they are plausible, "
        "the result is biased, so mend f."
    ]


def of_guesswork(modes: Modes, draws: Array) -> list[str]:
    """Far from its runs an emulator's own error can excuse any misfit, and so make a mode that f does not have."""
    problem, best = modes.problem, modes.best
    if not problem.simulator.uncertain or not len(problem.layout.free_eta):
        return []
    ordinary, at_best = ordinary_criterion(problem).whitener, problem.f_covariance(best.v)
    least = ordinary.squares(problem.residual(*best.point))
    probes, excused = draws[np.linspace(0, len(draws) - 1, _GUESSWORK_PROBES).astype(int)], []
    for v in probes:
        values = problem.f(v)
        if (
            values is not None
            and ordinary.squares(residual := problem.residual(v, values)) > _FAR_WORSE * least
        ):
            with suppress(np.linalg.LinAlgError):
                own, other = Whitener.at(problem, v), Whitener(problem, v, at_best)
                gain = (
                    2 * (own.log_normaliser - other.log_normaliser)
                    - own.squares(residual)
                    + other.squares(residual)
                )
                excused += [v] if gain > _EXCUSED else []
    if len(excused) < _GUESSWORK_SHARE * len(probes):
        return []
    describe, eta = problem.parameters.describe, problem.layout.eta
    return [
        f"About {len(excused) / len(probes):.0%} of the posterior, as at {describe(excused[0][eta])}, lies where the "
        f"emulator is guessing. Its mean misses the data there, and only its own error excuses that. It fits "
        f"far better at {describe(best.v[eta])}. Make more runs, or narrow the priors to where the runs are."
    ]


def of_approximation(problem: Problem, mode: Mode, trustworthy: bool) -> list[str]:
    """For `fit()`."""
    names = [f"eta[{problem.parameters.names[i]}]" for i in mode.differences.discontinuous]
    if names:
        return [f"f jumps as {listing(names)} changes, so fit()'s intervals cannot be trusted. Use sample()."]
    if trustworthy:
        return []
    return [
        "The posterior of eta is far from normal, as it is at a bound, beside a region where f fails or on a "
        "curved ridge, and fit() could not correct for that cheaply. Its intervals cannot be trusted. Use sample()."
    ]
