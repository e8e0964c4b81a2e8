"""Printouts of a model and of a result, as text and as HTML."""

from html import escape

import numpy as np
import pandas as pd

from rkcal.calibration.checks import mixed
from rkcal.calibration.noise import own_errors
from rkcal.calibration.posterior import Posterior, Sampled
from rkcal.calibration.problem import Output, Problem

# A title, then paragraphs and tables. A table is a list of rows, of which the first is its head.
Page = list[str | list[list[str]]]


def _label(problem: Problem, name: str, output: Output, inner: object = None) -> str:
    parts = [problem.y.names[output.column]] * (len(problem.outputs) > 1) + [str(inner)] * (inner is not None)
    return f"{name}[{', '.join(parts)}]" if parts else name


def _known(problem: Problem, output: Output) -> bool:
    return not np.isnan(own_errors(problem)[0, output.column])


def _data(problem: Problem) -> str:
    count, sites = int(np.isfinite(problem.y.values).sum()), len(problem.sites.rows)
    outputs = f" of {len(problem.outputs)} outputs" * (len(problem.outputs) > 1)
    return f"{count:,} measurement{'s' * (count > 1)}{outputs}" + f" at {sites:,} sites" * (sites > 1)


def of_model(problem: Problem) -> Page:
    trend, priors = problem.trend, problem.priors.each
    terms = ["emulator(x; η)" if problem.emulated else "f(x; η)"] * (problem.simulator is not None)
    terms += ["μ" if trend.kind == "constant" else "b(x)ᵀβ"] * bool(trend.terms)
    terms += {"rational": ["ν δ(x) / r(x)ᵀĉ"], "stationary": ["ν δ(x)"], None: []}[problem.discrepancy]
    laws = [f"δ ~ GP(0, {problem.kernel.name}(θ))"] * bool(problem.discrepancy) + ["ε ~ N(0, σ²)"]
    rows = [
        [f"eta[{name}]", str(prior), ""]
        for name, prior in zip(problem.parameters.names, priors, strict=False)
    ]
    for output in problem.outputs:
        for term, prior in zip(trend.terms, priors[output.beta], strict=True):
            rows.append(
                [
                    _label(problem, trend.name, output, None if trend.name == "mu" else term),
                    str(prior),
                    "trend",
                ]
            )
        if problem.discrepancy:
            rows.append([_label(problem, "tau", output), str(priors[output.tau]), "size of the discrepancy"])
            for name, prior in zip(problem.inputs, priors[output.theta], strict=True):
                rows.append([_label(problem, "theta", output, name), str(prior), "its length scale"])
        noise = "known for each row" if _known(problem, output) else str(priors[output.sigma])
        rows.append([_label(problem, "sigma", output), noise, "size of the noise"])
    page: Page = [
        f"{problem.title()}: {_data(problem)}",
        f"y = {' + '.join([*terms, 'ε'])},   {',   '.join(laws)}",
    ]
    page.append([["parameter", "prior", ""], *rows])
    return page + ["Normal priors from one MvNormal keep their correlations."] * (
        problem.priors.coupling is not None
    )


def _figures(values: list[float], width: float) -> list[str]:
    """Numbers to the digits that their uncertainty warrants."""
    digits = int(np.clip(np.log10((max(map(abs, values)) + 1e-300) / (width + 1e-300)) + 3.5, 3, 15))
    return [f"{value:.{digits}g}" for value in values]


def _sizes(posterior: Posterior) -> list[list[str]]:
    """The discrepancy's size beside the noise's."""
    problem = posterior.problem

    def size(i: int, unit: float = 1.0) -> str:
        if not posterior.sampled or problem.priors.each[i].fixed:
            return f"{unit * posterior.centre[i]:.3g}"
        lower, upper = unit * np.quantile(posterior.flat[:, i], [0.025, 0.975])
        return f"{unit * posterior.centre[i]:.3g} ({lower:.2g} to {upper:.2g})"

    rows = [["output", *["discrepancy (tau)"] * bool(problem.discrepancy), "noise (sigma)"]]
    for output in problem.outputs:
        name = problem.y.names[output.column] if problem.y.labels or len(problem.outputs) > 1 else "y"
        noise = size(output.sigma, np.sqrt(np.mean(1 / output.weight)))
        rows.append([name, *[size(output.tau)] * bool(problem.discrepancy), noise])
    return rows


def of_result(posterior: Posterior, summary: pd.DataFrame) -> Page:
    problem, found, centre = posterior.problem, posterior.found, posterior.centre
    page: Page = [
        f"{problem.title()} by {'MCMC' if posterior.sampled else 'empirical Bayes'}: {_data(problem)}"
    ]
    rows = [["parameter", "mean" if posterior.sampled else "mode", "95% interval", "width / prior's", ""]]
    for name, prior, value in zip(
        problem.parameters.names, problem.parameters.priors.each, centre, strict=False
    ):
        name, label = name if problem.parameters.named else f"eta[{name}]", f"eta[{name}]"
        if prior.fixed:
            rows.append([name, f"{prior.median:.6g}", "", "", "fixed"])
            continue
        lower, upper = summary.loc[label, ["lower", "upper"]]
        share = (upper - lower) / np.ptp(prior.quantile([0.025, 0.975])) if prior.proper else 0.0
        estimate, *ends = _figures([value, lower, upper], upper - lower)
        verdict = "barely narrowed: the data say little about it" if share > 0.8 else ""
        narrowed = "" if not prior.proper else f"{share:.0%}" if share >= 0.01 else "<1%"
        rows.append([name, estimate, " to ".join(ends), narrowed, verdict])
    page += [rows] if problem.q else []
    page.append(_sizes(posterior))
    if isinstance(found, Sampled):
        divergences, r_hat, ess = (
            int(found.statistics["diverging"].sum()),
            summary["r_hat"].max(),
            summary["ess"].min(),
        )
        sound = mixed(found, summary) and not divergences
        page.append(
            f"{'Converged' if sound else 'Not converged'}: {len(found.v)} chains of {found.v.shape[1]} draws, "
            f"R-hat ≤ {r_hat:.3f}, ESS ≥ {ess:.0f}, {divergences} divergences."
        )
    elif len(problem.hyper):
        plugged = "θ, τ and σ are" if problem.discrepancy else "σ is"
        page.append(f"{plugged} plugged in, so the intervals can be too narrow. sample() avoids that.")
    return page + [f"Warning: {note}" for note in posterior.notes]


def as_text(page: Page) -> str:
    lines = []
    for part in page:
        if isinstance(part, str):
            lines.append(part)
            continue
        widths = [max(map(len, column)) for column in zip(*part, strict=True)]
        lines.append("\n".join("  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in part))
    return "\n\n".join(lines)


def as_html(page: Page) -> str:
    def text(words: str) -> str:
        # The classes keep MathJax off; where it ignores them, a tag between two dollar signs does.
        return escape(words).replace("$", "<span>$</span>")

    def cells(row: list[str], tag: str) -> str:
        return (
            "<tr>" + "".join(f'<{tag} style="text-align:left">{text(cell)}</{tag}>' for cell in row) + "</tr>"
        )

    parts = [f"<p><strong>{text(str(page[0]))}</strong></p>"]
    for part in page[1:]:
        if isinstance(part, str):
            parts.append(f"<p>{text(part)}</p>")
        else:
            body = "".join(cells(row, "td") for row in part[1:])
            parts.append(f"<table><thead>{cells(part[0], 'th')}</thead><tbody>{body}</tbody></table>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
