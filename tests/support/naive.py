"""The paper's formulas, written densely and with none of the library's machinery."""

import numpy as np

import peach_mimo as pm


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def covariance(rng, size, rank=None):
    factor = gaussian(rng, size, rank or 2 * size)
    return factor @ factor.conj().T / factor.shape[1]


KINDS = ["kronecker", "full", "singular", "diagonal", "mixed", "one term", "uniform", "users", "cell"]


def random_link(kind="kronecker", seed=0, n_rx=7, n_tx=3, n_pilots=4, means=True):
    """Sizes all differ and everything is complex, so that a transpose or a conjugate shows."""
    rng = np.random.default_rng(seed)

    def separable(columns):
        return pm.Kronecker(covariance(rng, columns), covariance(rng, n_rx))

    def uniform(columns):
        return pm.Kronecker(
            covariance(rng, columns), pm.exponential_correlation(n_rx, 0.8 * np.exp(6j * rng.random()))
        )

    def user(index):
        return pm.Kronecker(np.diag(np.arange(n_tx) == index), covariance(rng, n_rx))

    def cell():
        return pm.PerUser(
            [10 ** rng.uniform(-1, 1) * covariance(rng, n_rx, n_rx // 2 + 1) for _ in range(n_tx)]
        )

    def full(columns, rank=None):
        return covariance(rng, n_rx * columns, rank)

    def diagonal(columns):
        return pm.Diagonal(rng.uniform(0.1, 2, (n_rx, columns)))

    channel, interferers, noise = {
        "kronecker": lambda: (separable(n_tx), [0.3 * separable(n_tx), 0.1 * separable(n_tx)], 0.5),
        "full": lambda: (full(n_tx), [0.3 * full(n_tx)], full(n_pilots)),
        "singular": lambda: (full(n_tx, 2), [full(n_tx, 1)], 0.2),
        "diagonal": lambda: (diagonal(n_tx), [diagonal(n_tx)], diagonal(n_pilots)),
        "mixed": lambda: (separable(n_tx) + diagonal(n_tx), [full(n_tx)], separable(n_pilots)),
        "uniform": lambda: (uniform(n_tx), [0.3 * uniform(n_tx), 0.1 * uniform(n_tx)], 0.5),
        "users": lambda: (user(0) + user(n_tx - 1) + diagonal(n_tx), [user(0)], 0.5),
        "cell": lambda: (cell(), [0.3 * cell()], 0.5),
        "one term": lambda: (separable(n_tx), [], 0.5),
    }[kind]()
    mean = [gaussian(rng, n_rx, n_tx), gaussian(rng, n_rx, n_pilots)] if means else []
    pilots = pm.dft_pilots(n_tx, n_pilots) * rng.uniform(1, 2, (n_tx, 1))
    return pm.Link(
        pilots if kind == "users" or (kind == "cell" and n_pilots % 2) else gaussian(rng, n_tx, n_pilots),
        channel,
        interferers,
        noise,
        *mean,
    )


def vec(matrices):
    return matrices.swapaxes(-1, -2).reshape(*matrices.shape[:-2], -1)


def nmse_db(estimates, channels):
    return 20 * np.log10(np.linalg.norm(estimates - channels) / np.linalg.norm(channels))


class Model:
    def __init__(self, link):
        self.link = link
        self.P = np.kron(link.pilots.T, np.eye(link.n_rx))
        self.R = link.channel.dense()
        self.S = link.noise * np.eye(len(self.P)) if np.isscalar(link.noise) else link.noise.dense()
        for interferer in link.interferers:
            self.S = self.S + self.P @ interferer.dense() @ self.P.conj().T
        self.G = self.R @ self.P.conj().T
        self.Z = self.P @ self.G + self.S
        self.h = np.zeros(len(self.R)) if link.channel_mean is None else vec(link.channel_mean)
        self.y = self.P @ self.h + (0 if link.disturbance_mean is None else vec(link.disturbance_mean))

    def mmse(self):
        return self.G @ np.linalg.inv(self.Z)

    def mvu(self):
        weighted = self.P.conj().T @ np.linalg.inv(self.S)
        return np.linalg.solve(weighted @ self.P, weighted)

    def diagonalized(self, basis=None):
        basis = np.eye(len(self.R)) if basis is None else basis
        despread = basis.conj().T @ np.linalg.pinv(self.P)
        r = np.diag(basis.conj().T @ self.R @ basis)
        return basis @ np.diag(r / (r + np.diag(despread @ self.S @ despread.conj().T))) @ despread

    def peach(self, degree, alpha):
        step = np.eye(len(self.Z)) - alpha * self.Z
        return self.G @ sum(alpha * np.linalg.matrix_power(step, power) for power in range(degree + 1))

    def weights(self, degree):
        moments = [
            np.trace(self.G @ np.linalg.matrix_power(self.Z, n) @ self.G.conj().T).real
            for n in range(2 * degree + 2)
        ]
        a = [[moments[i + j + 1] for j in range(degree + 1)] for i in range(degree + 1)]
        return np.linalg.solve(a, moments[: degree + 1])

    def wpeach(self, weights):
        return self.G @ sum(w * np.linalg.matrix_power(self.Z, power) for power, w in enumerate(weights))

    def estimate(self, W, received):
        return self.h + (vec(received) - self.y) @ W.T

    def nmse(self, W, truth=None):
        errors, powers = self._errors(W, truth)
        return errors.sum() / powers.sum()

    def user_nmse(self, W, truth=None):
        errors, powers = self._errors(W, truth)
        return errors / np.where(powers > 0, powers, np.nan)

    def _errors(self, W, truth):
        world = self if truth is None else Model(truth)
        bias = self.h + W @ (world.y - self.y) - world.h
        errors = np.diag(world.R - 2 * W @ world.G.conj().T + W @ world.Z @ W.conj().T).real + abs(bias) ** 2
        return (each.reshape(self.link.n_tx, -1).sum(1) for each in (errors, np.diag(world.R).real))
