"""The model as a plain PyMC graph."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.linalg import block_diag, solve

from rkcal import _compat
from rkcal.calibration import orthogonal
from rkcal.calibration.posterior import eta_labels
from rkcal.calibration.problem import Output, Problem
from rkcal.calibration.search import Surface, least_squares, slopes
from rkcal.core import Array
from rkcal.core.kernels import KERNELS
from rkcal.core.process import Process
from rkcal.gp.chat import c_hat
from rkcal.gp.wrapped import Wrapped
from rkcal.priors.families import FAMILIES
from rkcal.priors.joint import Joint
from rkcal.priors.prior import Prior
from rkcal.simulators import symbolic
from rkcal.simulators.probing import agrees


def build(problem: Problem) -> pm.Model:
    if problem.constraint == "orthogonal":
        surface = Surface(problem)
        with np.errstate(all="ignore"):
            problem = orthogonal.constrained(surface, *least_squares(surface)[0][:2])
    outputs, trend, free = problem.outputs, problem.trend, problem.parameters.priors.free
    coords = {"output": problem.y.names} if len(outputs) > 1 else {}

    def of_outputs(name: str, places: list[Any], inner: str = "", labels: Any = ()) -> Any:
        """A variable with a row for each output, whether or not it has that dimension."""
        index = np.array([np.r_[one] for one in places], dtype=int)
        own = coords | ({inner: labels} if inner else {})
        return _variable(name, problem.priors.take(index.ravel()), own).reshape(index.shape)

    with pm.Model(model=None) as model:
        eta = pt.as_tensor(problem.start[: problem.q])
        if len(free):
            labels = [eta_labels(problem)[i] for i in free]
            chosen = _variable("eta", problem.priors.take(free), {"parameter": labels})
            eta = chosen if len(free) == problem.q else pt.set_subtensor(eta[free], chosen)
        mean, extra = _simulator(problem, eta)
        if trend.terms:
            inner = () if trend.name == "mu" else ("term", trend.terms)
            beta = of_outputs(trend.name, [output.beta for output in outputs], *inner)
            mean = mean + (beta @ trend.raw(problem.sites.rows).T).ravel()
        sigma = of_outputs("sigma", [output.sigma for output in outputs])[:, 0]
        squares = [pt.diag(sigma[o.column] ** 2 / o.site_weight) for o in outputs]
        if problem.discrepancy:
            tau = of_outputs("tau", [output.tau for output in outputs])[:, 0]
            theta = of_outputs("theta", [output.theta for output in outputs], "input", problem.inputs)
            parts = [
                _covariance(o.process, theta[o.column] / problem.sites.span) for o in outputs if o.process
            ]
            squares = [noise + tau[k] ** 2 * parts[k][0] for k, noise in enumerate(squares)]
            nu = tau * pt.stack([geomean for _, geomean in parts])
            pm.Deterministic("nu", nu if coords else nu[0], dims=tuple(coords) or None)
        for k, block in enumerate(problem.blocks):
            name = "y" if len(problem.blocks) == 1 else f"y_{k}"
            own, data = [squares[output.column] for output in block.outputs], problem.means[block.index]
            C = own[0] if len(own) == 1 else block_diag(*own)
            if extra is not None:
                pm.MvNormal(name, mean[block.index], C + extra[block.index][:, block.index], observed=data)
            elif problem.discrepancy:
                pm.MvNormal(name, mean[block.index], C, observed=data)
            else:
                pm.Normal(
                    name, mean[block.index], sigma[k] / block.outputs[0].site_weight ** 0.5, observed=data
                )
        repeated = [o for o in outputs if o.spare and problem.priors.each[o.sigma].high > 0]
        if repeated:  # y holds the sites' means, and this term makes up the density of all the rows
            pm.Potential("replicates", sum(_scatter(output, sigma[output.column]) for output in repeated))
    return model


def _scatter(output: Output, sigma: Any) -> Any:
    constant = (
        np.log(output.weight).sum() - np.log(output.site_weight).sum() - output.spare * np.log(2 * np.pi)
    )
    return constant / 2 - output.spare * pt.log(sigma) - output.scatter / (2 * sigma**2)


def _variable(name: str, joint: Joint, coords: dict[str, Any]) -> Any:
    """A flat vector. It is one random variable where the priors allow, and is else stacked from several."""
    if not len(joint.free):
        return pt.as_tensor(joint.median)
    model, shape = pm.modelcontext(None), tuple(map(len, coords.values()))
    model.add_coords({dim: labels for dim, labels in coords.items() if dim not in model.coords})
    first, dims = joint.each[0], tuple(coords) or None
    if first.family in FAMILIES and all(prior.family == first.family for prior in joint.each):
        keywords = [_keywords(prior) for prior in joint.each]
        stacked = {key: np.reshape([one[key] for one in keywords], shape) for key in keywords[0]}
        values = getattr(pm, FAMILIES[first.family].title)(name, **stacked, dims=dims).ravel()
    else:
        values = pt.stack([_scalar(f"{name}_{i}", prior) for i, prior in enumerate(joint.each)])
        pm.Deterministic(name, values.reshape(shape), dims=dims)
    if joint.coupling is not None:
        offset, constant = values - joint.median, np.linalg.slogdet(joint.correlation)[1]
        pm.Potential(f"{name}_correlation", -(offset @ joint.coupling @ offset + constant) / 2)
    low, high = np.array([(prior.low, prior.high) for prior in joint.each]).T
    if name != "eta":  # the floors of τ and σ
        return pt.maximum(values, low) if (low > 0).any() else values
    whole = [Prior.of(p.family, *p.parameters) if p.family in FAMILIES else p for p in joint.each]
    if any(
        p.family != "uniform" and (p.low, p.high) != (w.low, w.high)
        for p, w in zip(joint.each, whole, strict=True)
    ):
        pm.Potential("basin", pt.switch(pt.all((low <= values) & (values <= high)), 0, -np.inf))
    return values


def _keywords(prior: Prior) -> dict[str, float]:
    if prior.family == "uniform":
        return {"lower": prior.low, "upper": prior.high}
    return FAMILIES[prior.family].keywords(*prior.parameters)


def _scalar(name: str, prior: Prior) -> Any:
    if prior.fixed:
        return pt.constant(prior.median, dtype="float64")
    if prior.family == "other":
        return pm.modelcontext(None).register_rv(_compat.resized(prior.dist, ()), name)
    return getattr(pm, FAMILIES[prior.family].title)(name, **_keywords(prior))


def _simulator(problem: Problem, eta: Any) -> tuple[Any, Any]:
    """The flat vector of f on the sites, and an emulator's covariance of it."""
    size, q = len(problem.means), problem.q
    if problem.emulated:

        def stacked(values: Array) -> Array:
            return np.vstack(problem.moments(values)[:2])

        def reverse(values: Array, bar: Array) -> Array:
            return problem.moments(values)[2](bar[0], (bar[1:] + bar[1:].T) / 2)

        both = Wrapped(stacked, (size + 1, size), reverse)(eta)
        return both[0], both[1:]
    free = problem.parameters.priors.free
    if not len(free):
        return pt.as_tensor(problem.f(problem.start[:q])), None
    function, rows = problem.simulator, problem.sites.rows
    with suppress(Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about PyTensor's variables, not about the user's numbers
        trial = pt.tensor(dtype="float64", shape=(q,))
        run = _compat.interpreted([trial], [symbolic.graph(function, rows, trial)])
        if agrees(function, rows, lambda values: run(values)[0]):
            return symbolic.graph(function, rows, eta).T.ravel(), None
    surface = Surface(problem)
    if (middle := problem.f(problem.start[:q])) is not None:
        surface.tune_steps(problem.start, middle)

    def value(values: Array) -> Array:
        found = problem.f(values)
        return np.full(size, np.nan) if found is None else found

    def by_differences(values: Array, bar: Array) -> Array:
        gradient = np.zeros(q)
        J = slopes(problem, problem.f, values, value(values), surface.steps)
        gradient[free] = bar[surface.observed] @ J[surface.observed]
        return gradient

    return Wrapped(value, (size,), by_differences)(eta), None


def _covariance(process: Process, theta: Any) -> tuple[Any, Any]:
    """As `rkcal.core.process.Covariance`: the unit-amplitude covariance on the sites, and ν/τ."""
    n, size, kernel, geomean = (
        process.n,
        len(process.points),
        process.kernel,
        pt.constant(1.0, dtype="float64"),
    )
    scaled = process.points / theta
    d2 = pt.sum((scaled[:, None] - scaled) ** 2, axis=2)
    if kernel in KERNELS.values():
        R = kernel.value(d2 + 1e-32)  # a square root has no gradient at zero
    else:
        R = Wrapped(kernel.value, (size, size), lambda at, bar: bar * kernel.slope(at, kernel.value(at)))(d2)
    K = R = R + process.nugget * pt.eye(size)
    if process.rational:
        s = R[:, :n] @ c_hat(R[:n, :n])
        geomean = pt.exp(pt.log(s[:n]).mean())
        amplitude = geomean / (s if size == n else pt.concatenate([s[:n], pt.maximum(s[n:], s[:n].min())]))
        K = R * amplitude * amplitude[:, None]
    if process.constraint == "scaled":
        K = K - K @ solve(K + process.shrinkage * np.eye(n), K, assume_a="pos")
    elif process.constraint == "orthogonal":
        G = process.directions
        h = K[:n, n:] @ G
        K = K[:n, :n] - h @ solve(G.T @ K[n:, n:] @ G, h.T, assume_a="pos")
    return K, geomean
