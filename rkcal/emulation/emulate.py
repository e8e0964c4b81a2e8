"""The loop: a first design, and then batches that the planner places."""

import os
from typing import Any

import numpy as np

from rkcal._feedback import check_count, warn
from rkcal.core import Array
from rkcal.core.sites import find_sites
from rkcal.core.threads import blas_threads
from rkcal.emulation.assembly import patchwork_of
from rkcal.emulation.evidence import Setting
from rkcal.emulation.ledger import Ledger
from rkcal.emulation.planner import Planner
from rkcal.inference.budget import MOST_SITES
from rkcal.model.problem import Problem
from rkcal.model.structured import Structure
from rkcal.simulators.black_box import CallableSimulator
from rkcal.simulators.campaign import Campaign, open_campaign
from rkcal.simulators.executors import check_executor
from rkcal.simulators.function import Function
from rkcal.simulators.placed_emulator import PlacedEmulator
from rkcal.simulators.runs import FEWEST_RUNS
from rkcal.simulators.training import design_size

MOST_RUNS = 1_000  # each batch is placed at a cost of their cube
_FIRST_SHARE, _FIRST_PER_ETA = 0.2, 4  # of all the runs, and at most
_MOST_BATCHES = 40  # where their size is left open


def emulate(
    problem: Problem,
    n_runs: int,
    x: object,
    batch: int | None,
    executor: Any,
    store: str | os.PathLike[str] | None,
    random_seed: Any,
    progressbar: bool,
) -> PlacedEmulator:
    """As `Calibration.emulate`."""
    function, rows = _function(problem), _rows(problem, x)
    _check_sizes(problem, n_runs, batch)
    check_executor(executor)
    needed = np.zeros((len(rows), len(problem.outputs)), bool)
    needed[: problem.stacking.rows] = problem.observed.reshape(problem.stacking).T
    with open_campaign(function, rows, needed, n_runs, executor, store, random_seed, progressbar) as campaign:
        dimensions = len(problem.layout.free_eta)
        batch = batch or max(2, dimensions, campaign.workers, n_runs // _MOST_BATCHES)
        ledger = Ledger(Setting(problem, campaign.seed), len(rows))
        _first_design(campaign, ledger, n_runs, batch)
        planner = Planner(ledger.setting, n_runs, np.random.default_rng(campaign.seed))
        while len(ledger) < n_runs:
            _next_batch(campaign, ledger, planner, batch)
        with blas_threads(0), np.errstate(all="ignore"):
            planner.finish(ledger.evidence())
            patchwork = patchwork_of(planner.modes, ledger, rows)
    for doubt in patchwork.doubts:
        warn(doubt)
    return PlacedEmulator(patchwork)


def _first_design(campaign: Campaign, ledger: Ledger, n_runs: int, batch: int) -> None:
    dimensions, workers = ledger.setting.dimensions, min(campaign.workers, batch)
    size = int(np.clip(_FIRST_SHARE * n_runs, dimensions + 3, _FIRST_PER_ETA * dimensions))
    size = min(-(-size // workers) * workers, n_runs)  # so that no worker is idle
    with np.errstate(all="ignore"):
        for run in campaign.first_batch(size):
            ledger.add(run, batch=0)
    if np.sum(~ledger.failed) < FEWEST_RUNS:
        raise ValueError(
            f"Of the first {len(ledger)} runs, fewer than {FEWEST_RUNS} gave values that the transform allows at "
            "every measurement. Mend f, or narrow eta's priors."
        )


def _next_batch(campaign: Campaign, ledger: Ledger, planner: Planner, batch: int) -> None:
    problem, number = ledger.problem, ledger.entries[-1].batch + 1
    with blas_threads(0), np.errstate(all="ignore"):
        orders = planner.orders(ledger.evidence(), len(ledger), batch)
    free = np.vstack([order.etas for order in orders])
    etas = np.tile(problem.start[problem.layout.eta], (len(free), 1))
    etas[:, problem.layout.free_eta] = free
    runs = campaign.next_batch(etas)
    # A stored plan may be another than these orders, and of another size.
    ends = np.cumsum([len(order.etas) for order in orders]).tolist()
    for order, start, end in zip(orders, [0, *ends], [*ends[:-1], None], strict=False):
        with np.errstate(all="ignore"):
            planner.note(
                order, np.array([ledger.add(run, number, order.predictor) for run in runs[start:end]])
            )


def _function(problem: Problem) -> Function:
    """The user's f. What cannot be emulated is refused."""
    simulator = problem.simulator.untransformed
    if not isinstance(simulator, CallableSimulator):
        raise ValueError("emulate() runs the simulator, so the model's f must be the simulator itself.")
    if problem.grouped:
        raise ValueError(
            "emulate() cannot be combined with rkcal.per or rkcal.pooled. Calibrate each level alone, or give each "
            "level a parameter of its own."
        )
    if problem.discrepancy.constraint == "orthogonal":
        raise ValueError("emulate() cannot be combined with constraint='orthogonal'. Use 'scaled', or none.")
    for j, category in ({} if problem.x is None else problem.x.categories).items():
        assert problem.x is not None
        if not category.numeric:
            raise ValueError(
                f"emulate() needs inputs that are numbers or dates, but {problem.x.title(j)} is a category of text. "
                "Number its levels."
            )
    return simulator.function


def _rows(problem: Problem, x: object) -> Array:
    """The sites, and then any other distinct rows of `x`."""
    sites = problem.sites.rows
    if x is None:
        return sites
    if problem.x is None:
        raise ValueError("x adds rows for predictions, but the model has no inputs.")
    if problem.sites.series:
        raise ValueError(
            "emulate(x=) cannot be combined with series=True. Add the rows to the model's own table, with NaN in y."
        )
    together = np.vstack([sites, problem.x.matching(x)])
    found = find_sites(together, True, problem.x.categorical, problem.x.timed)
    return np.vstack([sites, np.delete(found.rows, found.of_row[: len(sites)], axis=0)])


def _check_sizes(problem: Problem, n_runs: int, batch: int | None) -> None:
    check_count("n_runs", n_runs, least=FEWEST_RUNS)
    design_size(problem.parameters, n_runs)
    if n_runs > MOST_RUNS:
        raise ValueError(
            f"n_runs is limited to {MOST_RUNS:,}, not {n_runs:,}. Twenty for each parameter is usual."
        )
    if batch is not None:
        check_count("batch", batch)
    first, *others = problem.outputs
    structure = Structure.of(problem.processes.get(first.column), first.noise, problem.sites)
    kept = structure is Structure.ALWAYS and not others  # as `Problem.structure` will find
    size, most = int(problem.observed.sum()), MOST_SITES[structure if kept else Structure.NEVER]
    if size > most["fit"]:
        raise ValueError(
            f"With an emulator, fit() is limited to {most['fit']:,} sites in all outputs together, and the data have "
            f"{size:,}. Average them over longer steps."
        )
    if size > most["sample"]:
        warn(
            f"With an emulator, sample() is limited to {most['sample']:,} sites, so these {size:,} will need fit()."
        )
