"""The method written out slowly and literally, with no code from rkcal, to test it against."""

import numpy as np

KERNELS = {
    "gaussian": lambda d: np.exp(-(d**2)),
    "rational_quadratic": lambda d: 1 / (1 + d**2),
    "exponential": lambda d: np.exp(-d),
    "matern32": lambda d: (1 + 3**0.5 * d) * np.exp(-(3**0.5) * d),
    "matern52": lambda d: (1 + 5**0.5 * d + 5 * d**2 / 3) * np.exp(-(5**0.5) * d),
}


def correlation(a, b, theta, kernel="gaussian"):
    a, b = np.reshape(a, (len(a), -1)), np.reshape(b, (len(b), -1))
    return KERNELS[kernel](np.sqrt((((a[:, None] - b[None]) / theta) ** 2).sum(axis=-1)))


def c_hat(R):
    """ĉ and γ̂ by bisection."""
    n = len(R)
    floor = min(np.linalg.eigvalsh(R)[-1] / n, 1)

    def c(gamma):
        return np.linalg.solve((1 - gamma) * R + gamma * np.eye(n), np.ones(n))

    low, high = 0.0, (0.0 if c(0).min() >= floor else 1.0)
    while high - low > 2e-16:
        middle = (low + high) / 2
        low, high = (low, middle) if c(middle).min() >= floor else (middle, high)
    return c(high), high


def covariance(sites, new, theta, kernel="gaussian", rational=True, constraint=None, quadrature=None):
    """The unit-amplitude covariance on the sites followed by new points, and geomean(Rĉ).

    `quadrature` is the orthogonal constraint's nodes, and its weights times g at them.
    """
    n, m = len(sites), len(sites) + len(new)
    points = np.concatenate([sites, new] + ([quadrature[0]] if quadrature else []))
    R = correlation(points, points, theta, kernel)
    R[:n, :n] += 1e-6 * np.eye(n)
    R[m:, m:] += 1e-6 * np.eye(len(R) - m)
    s = R[:, :n] @ c_hat(R[:n, :n])[0] if rational else np.ones(len(R))
    s[m:] = np.maximum(s[m:], s[:n].min())
    geomean = np.exp(np.log(s[:n]).mean())
    K = geomean**2 * R / np.outer(s, s)
    if constraint == "scaled":
        K = K - K[:, :n] @ np.linalg.solve(K[:n, :n] + n / (100 * n**0.5) * np.eye(n), K[:n])
    if constraint == "orthogonal":
        h = K[:, m:] @ quadrature[1]
        K = K - h @ np.linalg.solve(quadrature[1].T @ h[m:], h.T)
    return K[:m, :m], geomean


def gradient(function, at, step=1e-6):
    """Central differences."""
    at = np.asarray(at, dtype=float)
    return np.array([(function(at + h) - function(at - h)) / (2 * step) for h in step * np.eye(len(at))])


def rows_covariance(x, new, theta, tau, **options):
    """τ²K between the rows of x, which may repeat, followed by new points."""
    x = np.reshape(x, (len(x), -1))
    sites, of_row = np.unique(x, axis=0, return_inverse=True)
    new = np.reshape(new, (-1, x.shape[1]))
    index = np.concatenate([of_row, len(sites) + np.arange(len(new))])
    return tau**2 * covariance(sites, new, theta, **options)[0][np.ix_(index, index)]


def log_normal(residual, C, basis=None):
    """The normal log density; with a basis, its coefficients are integrated out under a flat prior."""
    P, value = np.linalg.inv(C), -np.linalg.slogdet(2 * np.pi * C)[1] / 2
    if basis is not None:
        M = basis.T @ P @ basis
        P, value = P - P @ basis @ np.linalg.solve(M, basis.T @ P), value - np.linalg.slogdet(M)[1] / 2
    return value - residual @ P @ residual / 2


def conditional(C, known, residual):
    """The mean and covariance of a normal vector's other elements, given its residual at `known`."""
    rest = np.setdiff1d(np.arange(len(C)), known)
    gain = np.linalg.solve(C[np.ix_(known, known)], C[np.ix_(known, rest)]).T
    return gain @ residual, C[np.ix_(rest, rest)] - gain @ C[np.ix_(known, rest)]


def kriging(X, y, new, theta, kernel="gaussian", rational=True, basis=None, noise=0.0, s=None):
    """β̂, ν̂², the objective, and the mean and covariance (in units of ν²) at new points.

    `noise` is σ²/ν², and `s` overrides the scaling at the sites and then the new points.
    """
    n, points = len(X), np.concatenate([X, new])
    basis = np.ones((len(points), 1)) if basis is None else basis(points)
    R = correlation(points, points, theta, kernel)
    R[:n, :n] += 1e-6 * np.eye(n)
    if s is None:
        s = R[:, :n] @ c_hat(R[:n, :n])[0] if rational else np.ones(len(R))
    K, F = R / np.outer(s, s), basis[:n]
    S = K[:n, :n] + noise * np.eye(n)
    M = F.T @ np.linalg.solve(S, F)
    beta = np.linalg.solve(M, F.T @ np.linalg.solve(S, y))
    e, gain = y - F @ beta, np.linalg.solve(S, K[:n, n:]).T
    nu2, h = e @ np.linalg.solve(S, e) / (n - len(beta)), basis[n:] - gain @ F
    objective = (n - len(beta)) * np.log(nu2) + np.linalg.slogdet(S)[1] + np.linalg.slogdet(M)[1]
    cov = K[n:, n:] - gain @ K[:n, n:] + h @ np.linalg.solve(M, h.T)
    return beta, nu2, objective, basis[n:] @ beta + gain @ e, cov
