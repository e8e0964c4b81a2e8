"""The sites' correlation matrix R, dense or with structure, and the choice between the two."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum

import numpy as np

from rkcal.core import Array
from rkcal.core.kernels import Kernel, correlation_matrix
from rkcal.kriging.scaling import SCALINGS, Scaling
from rkcal.solvers import DenseSolver, Solver
from rkcal.solvers.choice import FEW_SITES, cheapest_correlation, is_always_structured, may_be_structured
from rkcal.solvers.structured import Structured
from rkcal.solvers.weights import structured_c_hat

LEAST_NUGGET = 1e-8  # a structure's own error, of up to 1e-11 in each entry, must be small beside the nugget
# A structure's gradient takes several factorisations and a dense matrix's only one, so its rank must be this
# many times below n.
_SITES_PER_RANK = 16


class Form(Enum):
    """How R is held above `FEW_SITES` sites."""

    DENSE = "as a matrix"
    CHEAPEST = "as a structure, at those θ where that is cheaper"
    LINE = "as a structure at every θ, at a cost that is linear in the sites"

    @classmethod
    def of(cls, kernel: Kernel, points: Array, c: str | None, nugget: float) -> "Form":
        """The best that these sites and options allow. The other choices of c need a dense eigenvector."""
        sites, inputs = points.shape
        if sites <= FEW_SITES or c not in (None, "hat") or nugget < LEAST_NUGGET:
            return cls.DENSE
        if is_always_structured(kernel, inputs):
            return cls.LINE
        return cls.CHEAPEST if may_be_structured(kernel, inputs) else cls.DENSE

    def correlation(self, kernel: Kernel, points: Array, theta: Array, nugget: float) -> "Correlation":
        """R at θ. Unless the form is dense, points in one input must be sorted."""
        if self is not Form.DENSE and len(points) > FEW_SITES:
            structure = cheapest_correlation(kernel, points / theta, widest=len(points) // _SITES_PER_RANK)
            if structure is not None:
                return StructuredCorrelation(structure, nugget)
        return DenseCorrelation(correlation_matrix(kernel, points, theta, nugget))


class Correlation(ABC):
    """R, with the nugget on its diagonal."""

    @abstractmethod
    def __matmul__(self, vectors: Array) -> Array: ...

    @abstractmethod
    def scaling(self, c: str | None) -> Scaling:
        """The weights of s(x), for a key of `SCALINGS`."""

    @abstractmethod
    def solver(self, variances: Array, overwrite: bool = False) -> Solver:
        """For R + diag(`variances`). `overwrite` lets it use up R's memory. Raises `LinAlgError`."""


@dataclass(frozen=True, eq=False)
class DenseCorrelation(Correlation):
    matrix: Array

    def __matmul__(self, vectors: Array) -> Array:
        return self.matrix @ vectors

    def scaling(self, c: str | None) -> Scaling:
        return SCALINGS[c](self.matrix)

    def solver(self, variances: Array, overwrite: bool = False) -> Solver:
        covariance = self.matrix if overwrite else self.matrix.copy()
        covariance.flat[:: len(covariance) + 1] += variances
        return DenseSolver(covariance)


@dataclass(frozen=True, eq=False)
class StructuredCorrelation(Correlation):
    structure: Structured  # without the nugget
    nugget: float

    def __matmul__(self, vectors: Array) -> Array:
        return self.structure @ vectors + self.nugget * vectors

    def scaling(self, c: str | None) -> Scaling:
        if c is None:
            return Scaling.stationary(len(self.structure))
        found = structured_c_hat(self.structure, self.nugget)
        return Scaling(np.append(0.0, found.c), gamma=found.gamma)

    def solver(self, variances: Array, overwrite: bool = False) -> Solver:
        return self.structure.plus_diagonal(self.nugget + variances).solver()
