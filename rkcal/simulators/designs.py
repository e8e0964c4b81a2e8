"""The space-filling design of a simulator's runs, and what a store of them is for."""

import numpy as np

from rkcal._tables import Table
from rkcal.core import Array
from rkcal.core.sequence import sobol
from rkcal.priors.reading import Parameters


def sobol_design(parameters: Parameters, n_runs: int, seed: int) -> list[dict[str, float]]:
    """Each run's η by name. A longer design starts with the shorter one, so a store can be extended."""
    priors = parameters.priors
    # Columns are dealt out by name, so that the order of the parameters does not matter.
    alphabetical_rank = np.argsort(np.argsort(np.array(parameters.names)[priors.free]))
    unit = sobol(n_runs, len(priors.free), seed)[:, alphabetical_rank]
    return [dict(zip(parameters.names, eta, strict=True)) for eta in priors.from_unit(unit).tolist()]


def purpose_of(parameters: Parameters, x: Table | None, rows: Array) -> dict[str, object]:
    """What must agree for two calls to share a store's runs. The order of the parameters need not."""
    priors = parameters.priors
    input_names = x.names if x is not None and x.labels else None
    if x is not None and x.clocks:
        rows = rows + x.origins
    inputs: list[object] = [input_names, rows.tolist()]
    if x is not None and (labels := _labels(x)):
        inputs.append(labels)
    described = sorted(zip(parameters.names, (prior.state()[:2] for prior in priors.each), strict=True))
    correlations = None
    if priors.coupling is not None:
        order = np.argsort(parameters.names)
        correlations = priors.correlation[np.ix_(order, order)].tolist()
    return {"inputs": inputs, "priors": described, "correlations": correlations}


def _labels(x: Table) -> dict[str, list[str]]:
    """What the numbers stand for, in each column where f gets labels in their place."""
    return {x.names[j]: category.texts for j, category in x.categories.items() if not category.numeric}
