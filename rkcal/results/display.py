"""What the printouts of a model and of a result say."""

import numpy as np
import pandas as pd

from rkcal.core import Array, Index
from rkcal.inference.posterior import Posterior, Sampled
from rkcal.model.noise.by_level import CENTRE, SPREAD
from rkcal.model.noise.correlated import CorrelatedNoise
from rkcal.model.problem import Output, Problem
from rkcal.model.variables import spread_labels
from rkcal.priors.prior import Prior
from rkcal.results.emulator_error import emulator_error
from rkcal.results.level_rows import grouped_etas, grouped_sigma, ranges_of_levels, spread_meaning
from rkcal.results.pages import Page, PrintedTable
from rkcal.samplers.convergence import Convergence

_DISCREPANCY_TERMS = {"rational": "ν δ(x) / r(x)ᵀĉ", "stationary": "ν δ(x)", None: ""}
_QUESTIONS = {  # by constraint, for a model with a discrepancy
    None: "η is the true value, if f's error is like {title}'s discrepancy.",
    "scaled": "η is pulled towards the value that brings f closest to reality, which need not be the true one.",
    "orthogonal": "η is aimed at the value that brings {mean} closest to reality, which need not be the true one.",
}
_BARELY_NARROWED = 0.8  # the interval's width over the prior's
_INTERVAL = [0.025, 0.975]
_MOST_LEVELS_LISTED = 6  # of an η under `per`


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def _data(problem: Problem) -> str:
    words = [_counted(int(np.isfinite(problem.y.values).sum()), "measurement")]
    if len(problem.outputs) > 1:
        words.append(f"of {len(problem.outputs)} outputs")
    n_sites = len(np.unique(np.concatenate([noise.measured.sites for noise in problem.noises])))
    if problem.sites.series:
        words.append(f"in a series of {_counted(len(problem.sites.rows), 'row')}")
    elif n_sites > 1:
        words.append(f"at {n_sites:,} sites")
    gaps = int(np.isnan(problem.y.values).sum())
    sides = np.concatenate([noise.censored for noise in problem.noises])
    counts = {"below": np.sum(sides < 0), "above": np.sum(sides > 0)}
    return ", ".join(
        [
            " ".join(words),
            *([_counted(gaps, "gap")] if gaps else []),
            *(f"{n:,} censored at or {side} y" for side, n in counts.items() if n),
        ]
    )


def model_page(problem: Problem) -> Page:
    single, grouped = problem.parameters.single, grouped_etas(problem)
    rows = []
    for element, (name, prior) in enumerate(zip(single.names, single.priors.each, strict=True)):
        label = f"eta[{name}]"
        rows += (
            grouped[element].prior_rows(problem, label) if element in grouped else [[label, str(prior), ""]]
        )
    for output in problem.outputs:
        rows += _prior_rows(problem, output)
    page = Page(
        f"{problem.title()}: {_data(problem)}",
        [_equation(problem), PrintedTable(["parameter", "prior", ""], rows)],
    )
    if problem.priors.correlated:
        page.parts.append("Normal priors from one MvNormal keep their correlations.")
    return page


def _equation(problem: Problem) -> str:
    trend = {None: "", "constant": "μ"}.get(problem.trend.kind, "b(x)ᵀβ")
    terms = [problem.simulator.symbol, trend, _DISCREPANCY_TERMS[problem.discrepancy.form], "ε"]
    laws = [f"δ ~ GP(0, {problem.discrepancy.kernel.name}(θ))"] if problem.processes else []
    laws += dict.fromkeys(noise.law for noise in problem.noises)
    if all(noise.discrete for noise in problem.noises):
        return ",   ".join(
            [
                f"log reality = {' + '.join(filter(None, ['log ' + terms[0] if terms[0] else '', *terms[1:-1]]))}",
                *laws,
            ]
        )
    names = [one.name for one in problem.transforms]
    if not any(names):
        return ",   ".join([f"y = {' + '.join(filter(None, terms))}", *laws])
    g = names[0] if len(set(names)) == 1 else "g"
    if g == "g":
        laws.append(
            "g is "
            + ", ".join(
                f"{name or 'none'} for {output}" for name, output in zip(names, problem.y.names, strict=True)
            )
        )
    terms[0] = terms[0] and f"{g}({terms[0]})"
    return ",   ".join([f"{g}(y) = {' + '.join(filter(None, terms))}", *laws])


def _prior_rows(problem: Problem, output: Output) -> list[list[str]]:
    priors, indices, trend = problem.priors.each, output.indices, problem.trend

    def label(name: str, *inner: object) -> str:
        parts = [output.name, *inner] if len(problem.outputs) > 1 else inner
        return f"{name}[{', '.join(map(str, parts))}]" if parts else name

    rows = [
        [label("mu") if trend.name == "mu" else label("beta", term), str(priors[i]), "trend"]
        for term, i in zip(trend.terms, indices.beta, strict=True)
    ]
    if problem.processes:
        rows.append([label("tau"), str(priors[indices.tau]), "size of the discrepancy"])
        for name, j, i in zip(problem.inputs, problem.sites.active, indices.theta, strict=True):
            rows.append([label("theta", name), str(priors[i]), "its length scale" + _in_days(problem, j)])
    if sigma := grouped_sigma(problem, output):
        return rows + sigma.prior_rows(problem, label("sigma"))
    described = output.noise.describe_priors(problem.priors.take(indices.noise))
    for parameter, prior in zip(output.noise.parameters, described, strict=True):
        if problem.shares_sigma and parameter.name == "sigma":
            rows += [] if output.column else [["sigma", prior, "size of every output's noise"]]
        elif prior:
            rows.append(
                [label(parameter.name), prior, parameter.meaning + _unit(problem, output, parameter.name)]
            )
    return rows


def _in_days(problem: Problem, column: int) -> str:
    """The remark on a length along one input."""
    return ", in days" if problem.x is not None and column in problem.x.clocks else ""


def _unit(problem: Problem, output: Output, name: str) -> str:
    """The same, for a parameter of the noise."""
    noise = output.noise
    return (
        _in_days(problem, noise.along[0]) if isinstance(noise, CorrelatedNoise) and name == "length" else ""
    )


def result_page(posterior: Posterior, summary: pd.DataFrame, verdict: list[str]) -> Page:
    """`verdict` says how far the path of inference can be trusted."""
    problem = posterior.problem
    path = "MCMC" if isinstance(posterior, Sampled) else "empirical Bayes"
    page = Page(f"{problem.title()} by {path}: {_data(problem)}", [])
    estimates, levels = _estimates(posterior, summary), ranges_of_levels(problem, posterior.centre)
    if estimates.rows:
        page.parts.append(estimates)
    if levels.rows:
        page.parts.extend([levels, "summary() has every level."])
    if len(posterior.modes) > 1:
        page.parts.append(
            f"η has {len(posterior.modes)} modes, and the table above spans them all. Each on its own:"
        )
        page.parts.append(_modes(posterior))
    if len(problem.layout.free_eta):
        page.parts.append(_question(problem))
    page.parts.append(_sizes(posterior))
    page.parts.extend(_lengths_of_series(posterior))
    page.parts.extend(_lengths_of_categories(posterior))
    of_emulator = emulator_error(posterior)
    page.parts.extend([] if of_emulator is None else [of_emulator.line()])
    page.parts.extend(verdict)
    page.parts.extend(f"Warning: {note}" for note in posterior.notes)
    return page


def _question(problem: Problem) -> str:
    """Which question this model's η answers."""
    mean = "f + trend" if problem.trend.terms else "f"
    if not problem.processes:
        return f"η is the true value, if {mean} is exactly right and all the misfit is noise."
    question = _QUESTIONS[problem.discrepancy.constraint].format(title=problem.title(), mean=mean)
    if problem.discrepancy.constraint or problem.parameters.groupings:
        return question
    return f"{question} For the best-fitting η, use closest()."


def verdict_on_chains(posterior: Sampled, convergence: Convergence) -> list[str]:
    chains, draws = posterior.v.shape[:2]
    sound = convergence.mixed and not convergence.divergences
    table = convergence.table
    return [
        f"{'Converged' if sound else 'Not converged'}: {chains} chains of {draws} draws, "
        f"R-hat ≤ {table['r_hat'].max():.3f}, ESS ≥ {table['ess'].min():.0f}, "
        f"{convergence.divergences} divergences. Engine: {posterior.engine}."
    ]


def verdict_on_fit(problem: Problem) -> list[str]:
    lines = []
    if len(problem.layout.hyper):
        names = ["θ", "τ"] if problem.processes else []
        free = [name for name, slots in problem.layout.noise.items() if problem.layout.is_free[slots].any()]
        names += dict.fromkeys(
            "σ" if name == CENTRE or name.partition("[")[0] == "sigma" else name
            for name in free
            if name != SPREAD
        )
        if any(problem.layout.is_free[one.spread] for one in problem.populations):
            names.append("each spread")
        plugged = f"{', '.join(names[:-1])} and {names[-1]} are" if len(names) > 1 else f"{names[0]} is"
        lines.append(f"{plugged} plugged in, so the intervals can be too narrow. sample() avoids that.")
    if problem.latent:
        lines.append("fit() approximates this noise by a normal one for each row. sample() is exact.")
    if problem.uses_level:
        lines.append("fit() approximates this noise by its size at the fitted f. sample() is exact.")
    return lines


def _listed_eta(problem: Problem) -> Index:
    """Those that get a row of their own: all but pooled levels, and levels that are too many."""
    listed = problem.layout.all_eta
    for grouping in problem.parameters.groupings:
        if grouping.pooled or len(grouping.levels) > _MOST_LEVELS_LISTED:
            listed = np.setdiff1d(listed, grouping.levels)
    return listed


def _population_rows(posterior: Posterior) -> list[list[str]]:
    """The spreads, and the centre of any pooled σ."""
    problem = posterior.problem
    wanted = []
    for label, population in zip(spread_labels(problem), problem.populations, strict=True):
        if population.centre not in problem.layout.all_eta:
            wanted.append((label, population.centre, "centre of the levels"))
        wanted.append((f"spread[{label}]", population.spread, spread_meaning(population)))
    rows = []
    for label, i, meaning in wanted:
        prior, value = problem.priors.each[i], posterior.centre[i]
        if prior.fixed:
            rows.append([label, f"{prior.median:.6g}", "", "", f"{meaning}; fixed"])
        elif isinstance(posterior, Sampled):
            *cells, remark = _estimate(prior, value, *np.quantile(posterior.flat[:, i], _INTERVAL))
            rows.append([label, *cells, "; ".join(filter(None, [meaning, remark]))])
        else:
            rows.append([label, f"{value:.3g}", "", "", meaning])
    return rows


def _estimates(posterior: Posterior, summary: pd.DataFrame) -> PrintedTable:
    parameters = posterior.problem.parameters
    centre = posterior.centre[posterior.problem.layout.eta]
    rows = []
    names = parameters.names
    for i in _listed_eta(posterior.problem):
        name, prior, value = names[i], parameters.priors.each[i], centre[i]
        label = f"eta[{name}]"
        if prior.fixed:
            cells = [f"{prior.median:.6g}", "", "", "fixed"]
        else:
            lower, upper = summary.loc[label, ["lower", "upper"]]
            if isinstance(posterior, Sampled) or lower <= value <= upper:
                cells = _estimate(prior, value, lower, upper)
            else:  # an equal-tailed interval leaves out a mode that rests on a bound
                *cells, remark = _estimate(prior, value, min(lower, value), max(upper, value))
                cells.append(remark or "interval extended to the mode")
        rows.append([name if parameters.named else label, *cells])
    estimate = "mean" if isinstance(posterior, Sampled) else "mode"
    return PrintedTable(
        ["parameter", estimate, "95% interval", "width / prior's", ""], rows + _population_rows(posterior)
    )


def _modes(posterior: Posterior) -> PrintedTable:
    """A column for each mode, with its share and each free η's mean and 95% interval."""
    modes, parameters = posterior.modes, posterior.problem.parameters
    rows = [["share", *(f"{mode.share:.0%}" for mode in modes)]]
    for i in np.intersect1d(posterior.problem.layout.free_eta, _listed_eta(posterior.problem)):
        rows.append([parameters.names[i] if parameters.named else f"eta[{parameters.names[i]}]"])
        for mode in modes:
            lower, upper = np.quantile(mode.v[:, i], _INTERVAL)
            rows[-1].append(
                "{} ({} to {})".format(*_figures([mode.v[:, i].mean(), lower, upper], upper - lower))
            )
    return PrintedTable(["", *(f"mode {number + 1}" for number in range(len(modes)))], rows)


def _estimate(prior: Prior, value: float, lower: float, upper: float) -> list[str]:
    estimate, *ends = _figures([value, lower, upper], upper - lower)
    if not prior.proper:
        return [estimate, " to ".join(ends), "", ""]
    share = (upper - lower) / np.ptp(prior.quantile(_INTERVAL))
    remark = "barely narrowed: the data say little about it" if share > _BARELY_NARROWED else ""
    return [estimate, " to ".join(ends), f"{share:.0%}" if share >= 0.01 else "<1%", remark]


def _figures(values: list[float], width: float) -> list[str]:
    """Numbers to the digits that their uncertainty warrants: about three of the interval's width."""
    magnitude = np.log10((max(map(abs, values)) + 1e-300) / (width + 1e-300))
    digits = int(np.clip(magnitude + 3.5, 3, 15))
    return [f"{value:.{digits}g}" for value in values]


def _sizes(posterior: Posterior) -> PrintedTable:
    """The discrepancy's size beside the noise's, which is the root mean square over the measurements."""
    problem = posterior.problem
    v = posterior.flat if isinstance(posterior, Sampled) else posterior.centre[None]
    rows = []
    for output in problem.outputs:
        cells = [output.name if problem.y.labels or len(problem.outputs) > 1 else "y"]
        if problem.processes:
            cells.append(_size(v[:, output.indices.tau]))
        noise, draws = output.noise, v[:, output.indices.noise]
        sd = noise.sd_at_data(draws, output.measured.rows)
        sizes = ["counts" if noise.discrete else _size(np.sqrt(np.einsum("ij,ij->i", sd, sd) / sd.shape[1]))]
        if grouped_sigma(problem, output):
            sizes.append("over all levels")
        else:
            sizes += [
                f"{name} {_size(own)}" + (" days" if _unit(problem, output, name) else "")
                for name, own in zip(noise.names[1:], draws.T[1:], strict=True)
            ]
        if problem.transforms[output.column].name:
            cells[0] += f", on the {problem.transforms[output.column].name} scale"
        rows.append([*cells, ", ".join(sizes)])
    head = (
        ["output", "discrepancy (tau)", "noise (sigma)"] if problem.processes else ["output", "noise (sigma)"]
    )
    return PrintedTable(head, rows)


def _lengths_of_series(posterior: Posterior) -> list[PrintedTable]:
    """Their θ say how far a forecast gains from the last errors."""
    problem, x = posterior.problem, posterior.problem.x
    if x is None or not problem.processes or not problem.sites.series:
        return []
    v = posterior.flat if isinstance(posterior, Sampled) else posterior.centre[None]
    units = [
        "days" if j in x.clocks else unit or f"in the unit of {x.names[j]}" for j, unit in enumerate(x.units)
    ]
    rows = [
        [f"{name}, in {output.name}" if len(problem.outputs) > 1 else name, f"{_size(v[:, i])} {units[j]}"]
        for output in problem.outputs
        for name, j, i in zip(problem.inputs, problem.sites.active, output.indices.theta, strict=True)
        if j not in x.categories
    ]
    return [PrintedTable(["column", "length scale of the discrepancy (theta)"], rows)] if rows else []


def _lengths_of_categories(posterior: Posterior) -> list[PrintedTable]:
    """Their θ say how far the levels share one error of the model."""
    problem = posterior.problem
    if problem.x is None or not problem.processes:
        return []
    v = posterior.flat if isinstance(posterior, Sampled) else posterior.centre[None]
    rows = [
        [f"{name}, in {output.name}" if len(problem.outputs) > 1 else name, _size(v[:, i])]
        for output in problem.outputs
        for name, j, i in zip(problem.inputs, problem.sites.active, output.indices.theta, strict=True)
        if j in problem.x.categories
    ]
    head = ["category", "theta (long: the levels share a discrepancy; short: each has its own)"]
    return [PrintedTable(head, rows)] if rows else []


def _size(draws: Array) -> str:
    if not np.ptp(draws):
        return f"{draws[0]:.3g}"
    lower, upper = np.quantile(draws, _INTERVAL)
    return f"{draws.mean():.3g} ({lower:.2g} to {upper:.2g})"
