"""The kriging family as scikit-learn regressors. NumPy and SciPy only."""

from rkcal.kriging.estimators import LimitKriging, OrdinaryKriging, RationalKriging

__all__ = ["LimitKriging", "OrdinaryKriging", "RationalKriging"]
