"""The paper's formulas, literally: loops over individuals, and explicit inverses on the grid.

It shares no code with the package. Points are tuples, and kernels are plain functions of two.
"""

import numpy as np
from scipy.special import logsumexp, softmax, xlogy
from scipy.stats import multivariate_normal

from .support import value

inv = np.linalg.inv


def rbf(variance, lengthscale):
    return lambda a, b: variance * np.exp(-((a[0] - b[0]) ** 2) / (2 * lengthscale**2))


def matrix(kernel, left, right):
    return np.array([[kernel(a, b) for b in right] for a in left])


class Dense:
    """`series` maps IDs to (points, y, known variances); `own(i, k)` gives (kernel, noise)."""

    def __init__(self, series, priors, kernels, own, memberships, extra=()):
        self.series, self.own, self.tau = series, own, np.asarray(memberships)
        self.pi = self.tau.mean(0)
        self.grid = sorted({t for points, *_ in series.values() for t in points} | set(extra))
        self.m = [np.array([prior(t) for t in self.grid]) for prior in priors]
        self.c = [matrix(kernel, self.grid, self.grid) for kernel in kernels]
        self.mean, self.cov = [], []
        for k, (m, c) in enumerate(zip(self.m, self.c, strict=True)):
            precision, shift = inv(c), inv(c) @ m
            for i, (points, y, known) in enumerate(series.values()):
                pick, psi = self.pick(points), self.psi(own(i, k), points, known)
                precision = precision + self.tau[i, k] * pick.T @ inv(psi) @ pick
                shift = shift + self.tau[i, k] * pick.T @ inv(psi) @ y
            self.cov.append(inv(precision))
            self.mean.append(inv(precision) @ shift)

    def pick(self, points):
        return np.eye(len(self.grid))[[self.grid.index(t) for t in points]]

    @staticmethod
    def psi(own, points, known=0.0):
        kernel, noise = own
        return matrix(kernel, points, points) + np.diag(
            np.array([noise(t) for t in points]) + known
        )

    def expected_log_likelihood(self):
        scores = np.zeros_like(self.tau)
        for i, (points, y, known) in enumerate(self.series.values()):
            for k in range(len(self.pi)):
                pick, psi = self.pick(points), self.psi(self.own(i, k), points, known)
                scores[i, k] = multivariate_normal(pick @ self.mean[k], psi).logpdf(y)
                scores[i, k] -= np.trace(inv(psi) @ pick @ self.cov[k] @ pick.T) / 2
        return scores

    def updated_memberships(self):
        return softmax(np.log(self.pi) + self.expected_log_likelihood(), axis=1)

    def elbo(self):
        total = (self.tau * (self.expected_log_likelihood() + np.log(self.pi))).sum()
        total -= xlogy(self.tau, self.tau).sum()
        for m, c, mean, cov in zip(self.m, self.c, self.mean, self.cov, strict=True):
            total += multivariate_normal(m, c).logpdf(mean) - np.trace(cov @ inv(c)) / 2
            total += (np.linalg.slogdet(cov)[1] + len(m) * (np.log(2 * np.pi) + 1)) / 2
        return total

    def predict(self, points, y, known, at, own):
        """Return log p(y), and each cluster's probability, mean and covariance at `at`."""
        n, logits, means, covariances = len(points), [], [], []
        pick, known = self.pick([*points, *at]), np.concatenate([known, np.zeros(len(at))])
        for k, share in enumerate(self.pi):
            mean = pick @ self.mean[k]
            gamma = pick @ self.cov[k] @ pick.T + self.psi(own(k), [*points, *at], known)
            gain = gamma[n:, :n] @ inv(gamma[:n, :n])
            logits.append(np.log(share) + multivariate_normal(mean[:n], gamma[:n, :n]).logpdf(y))
            means.append(mean[n:] + gain @ (y - mean[:n]))
            covariances.append(gamma[n:, n:] - gain @ gamma[:n, n:])
        return logsumexp(logits), softmax(logits), np.array(means), np.array(covariances)


def series_of(frame, columns=("Input",)):
    return {
        name: (
            list(rows[list(columns)].itertuples(index=False, name=None)),
            rows["Output"].to_numpy(),
            rows["Known"].to_numpy() if "Known" in rows else np.zeros(len(rows)),
        )
        for name, rows in frame.groupby("ID")
    }


def individual_rbf(variance, lengthscale, noise):
    return rbf(variance, lengthscale), lambda t: noise


def mirror(model, frame, extra=()):
    """Return the dense twin of a model with RBF kernels, from its public tables."""
    size = model.n_clusters
    mean = [
        np.broadcast_to(value(model, "mean", name), size)
        for name in ("prior_mean.constant", "rbf.outputscale", "rbf.lengthscale")
    ]
    own = [
        value(model, "individual", n)
        for n in ("rbf.outputscale", "rbf.lengthscale", "likelihood.noise")
    ]
    sharing = model.individual_process.sharing

    def individual(i, k):
        row = {"shared": 0, "individual": i, "cluster": k}[sharing]
        return individual_rbf(*(values[row] for values in own))

    priors = [lambda t, constant=constant: constant for constant in mean[0]]
    kernels = list(map(rbf, mean[1], mean[2]))
    return Dense(series_of(frame), priors, kernels, individual, model.memberships(), extra)
