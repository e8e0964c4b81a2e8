"""How the posterior's error falls with the simulator's runs, for rkcal's two designs and for PyVBMC.

σ is known and there is no discrepancy, since PyVBMC would have to spend runs on their parameters too.
"""

import json
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

import rkcal

NAMES = ("epidemic", "logistic", "pendulum")
COLOURS = {"emulate": "#0072B2", "from_simulator": "#E69F00", "PyVBMC": "#555555"}  # by method
TARGET = 0.3  # an error
BUDGETS, MOST_RUNS = (4, 6, 8, 10, 15, 20), 40  # for each parameter
CLOSE_ENOUGH = 0.1  # the error of fit() on the real f, below which it stands in for sample()
PLAUSIBLE = (0.16, 0.84)  # quantiles of the prior, as PyVBMC advises
DRAWS = 20_000  # of each of PyVBMC's posteriors
FIGURE = Path(__file__).parents[2] / "docs" / "figures" / "placed-runs.png"

Curve = list[tuple[int, float]]  # runs, and the error after them
Curves = dict[str, Curve]  # by method


class Moments(NamedTuple):
    mean: Any
    sd: Any

    @classmethod
    def of(cls, draws: Any) -> "Moments":
        return cls(np.mean(draws, axis=0), np.std(draws, axis=0))

    def error(self, real: "Moments") -> float:
        """The worst, over η, of the mean's shift in real sds and the log ratio of the sds."""
        return float(np.abs([(self.mean - real.mean) / real.sd, np.log(self.sd / real.sd)]).max())


class Trial:
    """One case with one data set."""

    def __init__(self, name: str, data_set: int) -> None:
        from examples.benchmarks.simulators import CASES  # it imports PyMC

        self.case, self.seed = CASES[name], data_set
        self.dimensions = len(self.case.priors)
        self.model = self.case.model(data_set, discrepancy=False, sigma=self.case.noise)
        self.real = self.moments(self.model.sample(2000, random_seed=data_set, progressbar=False))
        self.error_of_fit = self.moments(self.model.fit()).error(self.real)

    def moments(self, result: rkcal.Result) -> Moments:
        table = result.summary().loc[[f"eta[{name}]" for name in self.case.priors]]
        return Moments(table["mean"].to_numpy(), table["sd"].to_numpy())

    def error_with(self, emulator: rkcal.Emulator) -> float:
        model = self.model.replace(f=emulator)
        if self.error_of_fit < CLOSE_ENOUGH:
            return self.moments(model.fit()).error(self.real)
        return self.moments(model.sample(random_seed=self.seed, progressbar=False)).error(self.real)

    def emulate(self) -> Curve:
        """It shares its runs out by their total, so each budget starts afresh."""
        sizes = [budget * self.dimensions for budget in BUDGETS]
        emulators = (self.model.emulate(n, random_seed=self.seed, progressbar=False) for n in sizes)
        return list(zip(sizes, map(self.error_with, emulators), strict=True))

    def from_simulator(self) -> Curve:
        f, x, priors = self.case[:3]
        sizes = [budget * self.dimensions for budget in (*BUDGETS, MOST_RUNS)]
        emulators = (
            rkcal.Emulator.from_simulator(f, x, priors, n, random_seed=self.seed, progressbar=False)
            for n in sizes
        )
        return list(zip(sizes, map(self.error_with, emulators), strict=True))

    def pyvbmc(self) -> Curve:
        """One run, after each of its iterations. The last point is the refined posterior that it returns."""
        from pyvbmc import VBMC

        case, measured = self.case, self.model._problem.y.values[:, 0]
        low, high = np.array(list(case.priors.values()), float).T[:, None]

        def log_density(eta: Any) -> float:
            """The priors are uniform."""
            return -float(np.sum((case.f(case.x, *np.ravel(eta)) - measured) ** 2)) / (2 * case.noise**2)

        plausible = (low + share * (high - low) for share in PLAUSIBLE)
        options = {"max_fun_evals": MOST_RUNS * self.dimensions, "display": "off"}
        vbmc = VBMC(log_density, (low + high) / 2, low, high, *plausible, options=options, seed=self.seed)
        returned, _ = vbmc.optimize()
        history = vbmc.iteration_history
        posteriors = dict(zip(map(int, history["func_count"]), history["vp"], strict=True))
        posteriors[max(posteriors)] = returned
        return [(n, Moments.of(one.sample(DRAWS)[0]).error(self.real)) for n, one in posteriors.items()]


def curves(name: str, data_set: int) -> dict[str, Any]:
    trial = Trial(name, data_set)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rkcal.CalibrationWarning)  # the small budgets are meant to be too few
        found = [trial.emulate(), trial.from_simulator(), trial.pyvbmc()]
    return {"curves": dict(zip(COLOURS, found, strict=True)), "error_of_fit": trial.error_of_fit}


class Needed(NamedTuple):
    """The runs from which the error stays under the target; or all that were tried, if it is not `reached`."""

    runs: int
    reached: bool

    @classmethod
    def of(cls, curve: Curve) -> "Needed":
        above = [i for i, (_, error) in enumerate(curve) if not error < TARGET]
        first = max(above, default=-1) + 1
        return cls(curve[first][0], True) if first < len(curve) else cls(curve[-1][0], False)

    def __str__(self) -> str:
        return str(self.runs) if self.reached else f"over {self.runs}"

    def ratio_to(self, other: "Needed") -> float:
        """An upper bound, if either did not reach the target."""
        return self.runs / other.runs if self.reached else np.inf


def draw(found: dict[str, list[Curves]]) -> None:
    """A panel for each case, with a line for each method and data set."""
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    axes = figure.subplots(1, len(found), sharey=True)
    lines = {}
    for ax, (name, data_sets) in zip(axes, found.items(), strict=True):
        for one in data_sets:
            for method, curve in one.items():
                (lines[method],) = ax.loglog(*np.transpose(curve), ".-", color=COLOURS[method], linewidth=1.2)
        lines[f"an error of {TARGET}"] = ax.axhline(TARGET, color="0.6", linestyle=":")
        low, high = ax.get_xlim()
        ticks = [n for n in (10, 20, 40, 80, 160) if low <= n <= high]
        ax.set_xticks(ticks, map(str, ticks))
        ax.xaxis.set_minor_formatter(NullFormatter())
        ax.set(title=name, xlabel="runs of the simulator")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("error of the posterior")
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=len(lines), frameon=False)
    figure.savefig(FIGURE, dpi=110)


if __name__ == "__main__":
    print("\n" + json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
