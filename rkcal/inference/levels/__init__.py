"""Inference for parameters that have a value for each level, at a cost that grows only in step with the levels.

- `coordinates`: the searched parameters as a vector w, in which each population is normal.
- `equations`: normal equations with a block for each level, and their factors.
- `tangent`: the model, linearised in w.
- `descent`: least squares, for all of w at once or for each level alone.
- `marginal`: empirical Bayes, with w integrated out.
- `search`: where to start, and each level's other optima.
- `approximation`: the draws of `fit()`, and how far they can be trusted.
"""
