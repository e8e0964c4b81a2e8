"""The covariance of y about f and the trend: discrepancy, noise and any emulator's own error."""

from collections.abc import Iterator

import numpy as np

from rkcal.calibration.problem import Block, Output, Problem
from rkcal.core import Array
from rkcal.core.gaussian import Gaussian
from rkcal.core.process import Covariance


class Errors:
    """One block's covariance C at v, factorised. Raises `LinAlgError` where that fails.

    `extra` adds to the covariance of the whole flat vector. Unless `integrate` is off, a flat trend is
    integrated out.
    """

    def __init__(
        self, problem: Problem, block: Block, v: Array, extra: Array | None = None, integrate: bool = True
    ) -> None:
        self.block, self.v, self.span = block, v, problem.sites.span
        self.parts = [
            Covariance(output.process, v[output.theta] / self.span)
            if output.process and v[output.tau]
            else None
            for output in block.outputs
        ]
        C = noise = np.concatenate([v[output.sigma] ** 2 / output.site_weight for output in block.outputs])
        if extra is not None or any(self.parts):
            C = np.zeros((len(noise),) * 2)
            for output, part, span in self.pieces():
                if part:
                    np.multiply(part.K, v[output.tau] ** 2, out=C[span, span])
            C.flat[:: len(C) + 1] += noise
            if extra is not None:
                C += extra[block.square]
        self.normal = Gaussian(C, block.basis if integrate else None)

    def pieces(self) -> Iterator[tuple[Output, Covariance | None, slice]]:
        start = 0
        for output, part in zip(self.block.outputs, self.parts, strict=True):
            yield output, part, slice(start, start := start + len(output.sites))

    def constant(self) -> float:
        """The part of the log likelihood that does not involve the residual."""
        scatter = sum(output.replicates(self.v[output.sigma])[0] for output in self.block.outputs)
        return scatter - self.normal.logdet / 2

    def pullback(self, C_bar: Array, v_bar: Array) -> None:
        """Add the log likelihood's gradient in θ, τ and σ to `v_bar`, given that with respect to C."""
        diagonal = C_bar if self.normal.diagonal else C_bar.diagonal()
        for output, part, span in self.pieces():
            tau, sigma = self.v[output.tau], self.v[output.sigma]
            v_bar[output.sigma] += 2 * sigma * diagonal[span] @ (1 / output.site_weight)
            v_bar[output.sigma] += output.replicates(sigma)[1]
            if part:
                v_bar[output.tau] += 2 * tau * np.einsum("ij,ij->", C_bar[span, span], part.K)
                v_bar[output.theta] += tau**2 * part.pullback(C_bar[span, span]) / self.v[output.theta]


class Metric:
    """Every block's errors at once, as a way to measure flat vectors."""

    def __init__(
        self, problem: Problem, v: Array, extra: Array | None = None, integrate: bool = True
    ) -> None:
        self.errors = [Errors(problem, block, v, extra, integrate) for block in problem.blocks]

    def __call__(self, values: Array) -> Array:
        """Whiten a flat vector, or one in each column."""
        white = [errors.normal.whiten(values[errors.block.index]) for errors in self.errors]
        return white[0] if len(white) == 1 else np.concatenate(white)

    @property
    def geomeans(self) -> list[float]:
        """ν/τ for each output."""
        return [part.geomean if part else 1.0 for errors in self.errors for part in errors.parts]
