"""Exact answers for models of physics, apart from the package."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse, special
from scipy.sparse import linalg

import ssmc_jax as ssmc
from tests.instances import torus


def ferromagnet(side):
    return ssmc.problems.ising(None, dict.fromkeys(torus(side), -1))


def ring(spins):
    return ssmc.problems.ising(None, {(k, (k + 1) % spins): -1 for k in range(spins)})


def kaufman(side, beta):
    """log Z, the energy and the heat capacity of the ferromagnet on a torus (Kaufman, 1949)."""

    def log_z(beta):
        angles = np.pi * np.arange(2 * side) / side
        gammas = np.arccosh(np.cosh(2 * beta) / np.tanh(2 * beta) - np.cos(angles))
        gammas[0] = 2 * beta + np.log(np.tanh(beta))
        halves = side * gammas.reshape(side, 2).T / 2
        factors = np.concatenate([2 * np.cosh(halves), 2 * np.sinh(halves)])
        total = special.logsumexp(np.log(abs(factors)).sum(1), b=np.sign(factors).prod(1))
        return total + side**2 / 2 * np.log(2 * np.sinh(2 * beta)) - np.log(2)

    step = 1e-4
    below, at, above = (log_z(beta + k * step) for k in (-1, 0, 1))
    return at, (below - above) / (2 * step), beta**2 * (below - 2 * at + above) / step**2


def enumerated(energies, betas):
    """The same three and the entropy, at each β, from every site's energy."""
    betas, energies = np.asarray(betas), energies[np.isfinite(energies)]
    log_z = special.logsumexp(-np.outer(betas, energies), axis=1)
    laws = special.softmax(-np.outer(betas, energies), axis=1)
    energy = laws @ energies
    heat = betas**2 * (laws * (energies - energy[:, None]) ** 2).sum(axis=1)
    return {
        "log_z": log_z,
        "energy": energy,
        "heat_capacity": heat,
        "entropy": log_z + betas * energy,
    }


def ring_ground_energy(spins, field):
    angles = np.pi * (2 * np.arange(spins) + 1) / spins
    return -np.sqrt(1 + field**2 - 2 * field * np.cos(angles)).sum()


def diagonalised(energies, field):
    """The lowest eigenvalue of `diag(energies) - field Σ σx`, and its positive eigenvector."""
    sites = np.arange(len(energies))
    flips = (sites[:, None] ^ 2 ** np.arange(len(energies).bit_length() - 1)).ravel()
    rows = sites.repeat(len(flips) // len(sites))
    matrix = sparse.diags_array(energies) - sparse.csr_array(
        (np.full(len(rows), field), (rows, flips))
    )
    values, vectors = linalg.eigsh(matrix, 1, which="SA", v0=np.ones(len(sites)))
    return values[0], abs(vectors[:, 0])


class Tours(ssmc.Space):
    """A move swaps two cities."""

    distances: np.ndarray

    @staticmethod
    def of(cities):
        points = np.random.default_rng(0).random((cities, 2))
        return Tours(np.linalg.norm(points[:, None] - points, axis=-1))

    def random_site(self, key):
        return jax.random.permutation(key, jnp.arange(len(self.distances), dtype=jnp.int32))

    def energy(self, site):
        return jnp.asarray(self.distances)[site, jnp.roll(site, 1)].sum()

    def neighbour(self, key, site):
        first, second = site[jax.random.randint(key, (2,), 0, len(site))]
        return jnp.where(site == first, second, jnp.where(site == second, first, site))

    def all_energies(self):
        orders = np.array([*itertools.permutations(range(len(self.distances)))])
        return self.distances[orders, np.roll(orders, 1, axis=1)].sum(axis=1)


class Ball(ssmc.Space):
    """A harmonic well in the plane, between walls at a radius of 2. Starts fill the square."""

    def random_site(self, key):
        return jax.random.uniform(key, (2,), minval=-2, maxval=2)

    def energy(self, site):
        square = jnp.sum(site**2)
        return jnp.where(square < 4, square / 2, jnp.inf)

    def neighbour(self, key, site):
        return site + jax.random.normal(key, (2,))


class Corridor(ssmc.Space):
    """A walk on the sites 1 to `length`, between two walls."""

    length: int

    def random_site(self, key):
        return jax.random.randint(key, (), 0, self.length + 2)

    def energy(self, site):
        return jnp.where((site > 0) & (site <= self.length), 0.0, jnp.inf)

    def out_rate(self, site):
        return 2.0

    def neighbour(self, key, site):
        return site + jax.random.rademacher(key, (), site.dtype)

    @property
    def lowest_eigenvalue(self):
        return 2 - 2 * np.cos(np.pi / (self.length + 1))
