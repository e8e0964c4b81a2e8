"""Reasons not to trust a result, each in plain words with what to try."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from rkcal import _compat
from rkcal._feedback import listing
from rkcal.calibration.empirical import Mode, masses
from rkcal.calibration.posterior import Posterior, Sampled, columns
from rkcal.calibration.problem import Output, Problem
from rkcal.core import Array

R_HAT = 1.01
NEGLIGIBLE = 0.02  # a mode's share of the posterior


def convergence(problem: Problem, sampled: Sampled) -> pd.DataFrame:
    """Rank-normalised R-hat and bulk ESS of every free number, from ArviZ."""
    import xarray

    draws = columns(problem, sampled.v, sampled.geomean)
    stacked = np.stack(list(draws.values()), axis=-1)
    table = pd.DataFrame(np.nan, index=list(draws), columns=["r_hat", "ess"])
    if stacked.shape[1] >= 8:
        arviz = _compat.arviz()
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # a chain that never moved gives NaN, which is reported below
            table["ess"] = arviz.ess(xarray.Dataset({"v": (("chain", "draw", "k"), stacked)}))["v"].values
            if len(stacked) == 1:
                stacked = stacked[0, : stacked.shape[1] // 2 * 2].reshape(2, -1, len(draws))
            table["r_hat"] = arviz.rhat(xarray.Dataset({"v": (("chain", "draw", "k"), stacked)}))["v"].values
    return table


def mixed(sampled: Sampled, table: pd.DataFrame) -> bool:
    return bool(np.all((table["r_hat"] <= R_HAT) & (table["ess"] >= _enough(sampled))))


def _enough(sampled: Sampled) -> int:
    return 100 * min(len(sampled.v), 4)


def of_chains(problem: Problem, sampled: Sampled, table: pd.DataFrame, target_accept: float) -> list[str]:
    notes, enough = [], _enough(sampled)
    unmixed, scarce = (
        table.index[~(table["r_hat"] <= R_HAT)],
        table.index[~(table["ess"] >= enough)],
    )
    if len(unmixed):
        notes.append(
            f"The chains disagree about {listing(unmixed)} (R-hat up to {table['r_hat'].max():.3f}; it should be "
            f"at most {R_HAT}). Sample with more draws and tune, or narrow the priors."
        )
    if len(scarce):
        notes.append(
            f"There are too few effective draws of {listing(scarce)} (ESS down to {table['ess'].min():.0f}; it "
            f"should be at least {enough}). Sample with more draws."
        )
    count = int(sampled.statistics["diverging"].sum())
    # A trajectory that ends where f fails counts as a divergence, and has its own warning.
    if count > (problem.simulator.tally.failures if problem.simulator else 0):
        notes.append(
            f"There were {count} divergences, so part of the posterior may be missed. Try "
            f"target_accept={1 - (1 - target_accept) / 5:.4g}, or more informative priors on tau and sigma."
        )
    return notes


def stranded(lp: Array) -> bool:
    """Whether some chain sits far below another, in a mode of its own."""
    return bool(np.quantile(lp, 0.99, axis=1).min() < np.quantile(lp, 0.01, axis=1).max())


def of_modes(problem: Problem, modes: list[Mode], v: Array | None) -> list[str]:
    """`v` holds the chains, which may have crossed between the modes in the right proportions."""
    heavy = [(mode, mass) for mode, mass in zip(modes, masses(modes), strict=True) if mass > NEGLIGIBLE]
    if len(heavy) < 2:
        return []
    if v is not None:
        offsets = [(v - mode.v)[..., problem.searched] @ np.linalg.inv(mode.root).T for mode, _ in heavy]
        nearest = np.argmin(np.sum(np.square(offsets), axis=-1), axis=0)
        if np.all(np.sum(np.diff(nearest) != 0, axis=1) >= 5) and len(np.unique(nearest)) == len(heavy):
            return []
    places = "; ".join(
        f"{problem.parameters.describe(m.v[: problem.q])} (about {mass:.0%})" for m, mass in heavy
    )
    shown = "This result shows only the first" if v is None else "The chains do not weigh them correctly"
    return [
        f"eta has several modes: {places}. {shown}. Narrow eta's priors to the one that makes physical sense."
    ]


def of_fit(problem: Problem, mode: Mode, typical: Array, hyperpriors: bool) -> list[str]:
    """`typical` is the mode, or the posterior median."""
    notes = list(_of_bounds(problem, mode, typical))
    for output in problem.outputs:
        notes += _of_output(problem, output, typical, hyperpriors)
    return notes + _of_simulator(problem.simulator)


def _of_bounds(problem: Problem, mode: Mode, typical: Array) -> Iterator[str]:
    seen = np.isfinite(problem.means)
    ratio = np.linalg.norm(mode.value[seen]) / (np.linalg.norm(problem.means[seen]) + 1e-300)
    for i, pull in zip(problem.parameters.priors.free, mode.pull, strict=False):
        if abs(pull) > 2 and abs(typical[i] - mode.v[i]) < problem.priors.each[i].spread / 2:
            yield (
                f"eta[{problem.parameters.names[i]}] is piled against its {'upper' if pull > 0 else 'lower'} "
                f"bound, {mode.v[i]:.6g}: the data pull it well past. Widen its prior, or check f and its units."
            )
    if mode.pull.any() and not problem.trend.terms and 0 < ratio < 0.02:
        yield f"At its best, f is about {1 / ratio:.0f} times smaller than y. Check the units of x, y and eta."


def _of_output(problem: Problem, output: Output, typical: Array, hyperpriors: bool) -> Iterator[str]:
    priors, sigma = problem.priors.each, typical[output.sigma]
    where = f"[{problem.y.names[output.column]}]" if len(problem.outputs) > 1 else ""
    for name, i in (("tau", output.tau), ("sigma", output.sigma)):
        if (
            hyperpriors
            and not priors[i].fixed
            and priors[i].proper
            and typical[i] > priors[i].quantile(0.999)
        ):
            yield (
                f"{name}{where} = {typical[i]:.3g} lies far in the tail of its prior, {priors[i]}. If f misses "
                f"the data by an offset, check its units or add trend='constant'; else widen {name}'s prior."
            )
    name, i = ("sigma", output.sigma) if sigma else ("tau", output.tau)
    if not priors[i].fixed and typical[i] < 3 * priors[i].low <= 3e-6 * output.scale:
        yield (
            f"{name}{where} rests on its floor, {priors[i].low:.2g}: the model fits the data exactly, or "
            "replicates agree exactly, so the intervals are far too narrow for real measurements. Give sigma "
            "the measurements' real precision."
        )
    if priors[output.sigma].fixed and sigma and output.spare:
        excess = output.scatter / sigma**2
        if excess > 9 * output.spare and chdtrc(output.spare, excess) < 1e-6:
            yield (
                f"Replicates scatter {(excess / output.spare) ** 0.5:.0f} times as much as the given sigma{where} "
                "allows, so the intervals are too narrow. Check its units, or use sigma=None to estimate it."
            )
    for name, span, prior in zip(problem.inputs, problem.sites.span, priors[output.theta], strict=False):
        if not prior.fixed and (prior.quantile(0.01) > 1e3 * span or prior.quantile(0.99) < 1e-4 * span):
            yield f"The prior of theta, {prior}, is out of all scale with {name}'s range, {span:.3g}. Check its units."


def _of_simulator(simulator: Any) -> list[str]:
    if simulator is None or not simulator.tally.failures:
        return []
    return [
        f"f failed {simulator.tally.failures} time(s), and those values of eta were rejected. The first: "
        f"{simulator.tally.first}. If they are plausible values, the result is biased: mend f, or narrow the priors."
    ]


def same_f(posterior: Posterior, most: int | None = None) -> bool:
    """Whether f still gives the values that it gave during the calibration, to within its own noise."""
    problem = posterior.problem
    f, seen = problem.fresh().f, np.isfinite(problem.means)
    scale = np.repeat([output.scale for output in problem.outputs], len(problem.sites.rows))[seen]
    for eta, before in list(zip(*posterior.witness, strict=True))[:most]:
        answers = (value[seen] for _ in range(4) if (value := f(eta)) is not None)  # f may fail by chance
        if (now := next(answers, None)) is None:
            return False
        change = np.max(np.abs(now - before[seen]) / (scale + 1e-3 * np.abs(now)))
        if change > 1e-6 and change > 20 * np.max(np.abs(next(answers, now) - now) / scale):
            return False
    return True


def at_new_rows(posterior: Posterior) -> str | None:
    """Why f should not be trusted on other rows than the sites, if there is a reason."""
    problem = posterior.problem
    if problem.simulator is None or problem.emulated:
        return None
    if not same_f(posterior, 1):
        return "f no longer gives the values that it was calibrated with. Restore it, or calibrate again."
    (eta, *_), (before, *_) = posterior.witness
    whole = before.reshape(len(problem.outputs), -1)
    f = problem.fresh().f_at(problem.sites.rows[1::2])
    if whole.shape[1] > 1 and (part := f(eta)) is not None:
        scale = np.repeat([output.scale for output in problem.outputs], whole.shape[1] // 2)
        apart = np.abs(part - whole[:, 1::2].ravel()) / scale
        if np.any(apart > 0.03) and (again := f(eta)) is not None and np.array_equal(again, part):
            return (
                "f gives a row another value when other rows are left out, so predictions at new x are wrong. "
                "Each value must depend on its own row alone: start an ODE from a fixed time, not from x[0]."
            )
    return None
