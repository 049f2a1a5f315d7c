"""Dense matrices and SciPy's integrators, apart from the package's own."""

import numpy as np
from scipy.integrate import solve_ivp

RING = np.roll(np.eye(4), 1, axis=0) + np.roll(np.eye(4), -1, axis=0)


def hamiltonian(rates, energies, a=1.0, b=1.0):
    return a * (np.diag(rates.sum(axis=0)) - rates) + b * np.diag(np.asarray(energies, float))


def random_rates(seed, size, symmetric=False):
    rates = np.random.default_rng(seed).random((size, size)) * (1 - np.eye(size))
    return rates + rates.T if symmetric else rates


def cube_rates(bits):
    sites = np.arange(2**bits)
    return (np.bitwise_count(sites[:, None] ^ sites) == 1) / bits


def evolved(rates, energies, controls, start, duration, factor=1.0, method="DOP853"):
    def matrix(time, _=None):
        return -factor * hamiltonian(rates, energies, *controls(time))

    options = {"jac": matrix} if method == "Radau" else {}
    solution = solve_ivp(
        lambda time, state: matrix(time) @ state,
        (0, duration),
        start + 0 * factor,
        method,
        rtol=1e-11,
        atol=1e-14,
        **options,
    )
    return solution.y[:, -1]


def linear(duration):
    return lambda time: (1 - time / duration, time / duration)
