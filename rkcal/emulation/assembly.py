"""From the finished tracks to a patchwork, with its errors checked against the batches that it predicted."""

import numpy as np

from rkcal.core import Array
from rkcal.emulation.evidence import Evidence
from rkcal.emulation.ledger import Ledger
from rkcal.emulation.survey import Survey
from rkcal.emulation.track import Track
from rkcal.simulators.fitted_emulator import Domain, Named
from rkcal.simulators.patchwork import History, Patchwork, Piece

_BEYOND_CLOUD = 30  # times the largest v in a mode's cloud, out to which its patch serves
_HARMLESS_ERROR = 1.5  # in whitened units: it serves wherever its error is less, since that excuses no misfit
_LARGE_ERROR = 1.5  # the same, over a cloud, which is wider than the posterior
_CHECKED_PER_ETA = 3  # of a mode's latest runs, whose errors are compared with those expected
_STARTS = 16  # points of a mode's cloud
_NEAR = 0.25  # a run's relevance
_COVERED_QUANTILES = (0.01, 0.99)


def patchwork_of(modes: list[Track], ledger: Ledger, rows: Array) -> Patchwork:
    problem, evidence = ledger.problem, ledger.evidence()
    assert modes[0].hyperparameters is not None
    history, survey = ledger.history(modes[0].hyperparameters.yardsticks[0]), Survey(evidence)
    pieces = [_piece(track, history) for track in modes]
    plain, on_scale = ledger.values, ledger.on_model_scale(ledger.values)
    has_transform = np.repeat([one.name is not None for one in problem.transforms], len(rows))
    transformed = has_transform & np.isfinite(on_scale).all(axis=0)
    return Patchwork(
        domain=_domain(ledger, rows),
        eta=problem.start[problem.layout.eta],
        free=problem.layout.free_eta,
        transforms=[one.name for one in problem.transforms],
        transformed=transformed,
        values=np.where(np.isfinite(plain).all(axis=0), np.where(transformed, on_scale, plain), np.nan),
        pieces=[*pieces, Piece(survey.patch, modes[0].cloud[:0], 1.0, 0.0, 0.0)],
        history=history,
        doubts=_doubts(modes, pieces, survey, evidence),
    )


def _piece(track: Track, history: History) -> Piece:
    worked = np.flatnonzero(~history.failed)
    checked = worked[(track.patch.relevance > _NEAR) & np.isfinite(history.error[worked])]
    checked = checked[-_CHECKED_PER_ETA * (1 + track.setting.dimensions) :]
    ratios = history.error[checked] / (history.expected_error[checked] + 1e-300)
    inflation = max(float(np.median(ratios)) ** 2, 1.0) if len(checked) else 1.0
    variances = track.assessed.variance
    size = inflation * float(np.mean(track.assessed.error**2 / variances))
    reach = max(_BEYOND_CLOUD * float(variances.max()), _HARMLESS_ERROR**2 / (size + 1e-300))
    return Piece(track.patch, np.vstack([track.centre, track.cloud[:_STARTS]]), inflation, size, reach)


def _doubts(modes: list[Track], pieces: list[Piece], survey: Survey, evidence: Evidence) -> list[str]:
    doubts, advice = [], "Call emulate() again with the same store and a larger n_runs"
    error = pieces[0].inflation ** 0.5 * modes[0].error
    if error > _LARGE_ERROR:
        doubts.append(
            f"The runs were too few: where η may lie, the emulator's error is about {error:.2g} times what the data "
            f"can tell apart, so the posterior may be wrong. {advice}."
        )
    elsewhere = [
        not any(track.holds(eta) for track in modes)
        for eta in survey.setting.prior_points[survey.not_ruled_out]
    ]
    least = float(evidence.misfits.min())
    if not survey.setting.is_good(least) and any(elsewhere) and survey.is_rough:
        doubts.append(
            "No run fits the data well, and the runs are too few to rule out a better fit elsewhere in the prior, so "
            f"the posterior may be about a false optimum. {advice}, or narrow the priors."
        )
    return doubts


def _domain(ledger: Ledger, rows: Array) -> Domain:
    problem, priors = ledger.problem, ledger.problem.parameters.priors
    x, etas = problem.x, priors.from_unit(np.outer(_COVERED_QUANTILES, np.ones(len(priors.free))))
    rows = rows if x is None else rows + x.origins
    return Domain(
        inputs=[] if x is None else x.names,
        parameters=problem.parameters.names,
        outputs=problem.y.names,
        named=Named(x is not None and bool(x.labels), problem.parameters.named, bool(problem.y.labels)),
        rows=rows,
        ranges=np.hstack([[rows.min(axis=0), rows.max(axis=0)], np.sort(etas, axis=0)]),
        times={} if x is None else {x.names[j]: clock.noun for j, clock in x.clocks.items()},
    )
