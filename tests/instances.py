"""Generated instances, and their energies by enumeration, apart from the package's spaces."""

import itertools

import numpy as np

from ssmc_jax import problems


def random_clauses(seed, variables, count, lengths=(3,)):
    rng = np.random.default_rng(seed)
    return [
        [int(v + 1) * int(rng.choice([-1, 1])) for v in rng.choice(variables, k, replace=False)]
        for k in rng.choice(lengths, count)
    ]


def random_maxsat(seed, variables, count, lengths=(3,), weights=None):
    clauses = random_clauses(seed, variables, count, lengths)
    if weights is not None:
        weights = np.random.default_rng(seed).choice(weights, count).tolist()
    return problems.maxsat(clauses, weights=weights, variables=variables)


def random_ising(seed, variables, pairs, values=None, fields=True):
    """Couplings and fields drawn from `values`, or from a normal law."""
    rng = np.random.default_rng(seed)

    def draw():
        return float(rng.normal()) if values is None else int(rng.choice(values))

    every = list(itertools.combinations(range(variables), 2))
    couplings = {every[k]: draw() for k in rng.choice(len(every), pairs, replace=False)}
    return problems.ising({i: draw() if fields else 0 for i in range(variables)}, couplings)


def all_sites(variables):
    return (np.arange(2**variables)[:, None] >> np.arange(variables)) & 1


def all_objectives(problem):
    return np.array([float(problem.objective(site)) for site in all_sites(problem.variables)])


def numbered(sites):
    sites = np.asarray(sites, np.int64)
    return sites @ (1 << np.arange(sites.shape[-1]))


def gibbs(energies, beta):
    weights = np.exp(-beta * (energies - energies.min()))
    return weights / weights.sum()


def choice(items, wanted, penalty):
    """Choose so many items at the least cost, by a squared penalty; and the best choice."""
    costs = np.random.default_rng(0).integers(1, 101, items)
    terms = {(i, i): int(cost) + penalty * (1 - 2 * wanted) for i, cost in enumerate(costs)}
    terms |= dict.fromkeys(itertools.combinations(range(items), 2), 2 * penalty)
    cheapest = np.isin(np.arange(items), np.argsort(costs)[:wanted]).astype(np.int8)
    return problems.qubo(terms, penalty * wanted**2), cheapest


def tour(cities):
    """A variable for each city at each place in the tour; and the shortest tour's length."""
    points = np.random.default_rng(0).random((cities, 2))
    far = np.rint(100 * np.linalg.norm(points[:, None] - points, axis=-1)).astype(int)
    one, others, penalty = np.eye(cities, dtype=int), 1 - np.eye(cities, dtype=int), 2 * far.max()
    rules = np.kron(one, others) + np.kron(others, one) - 2 * np.kron(one, one)
    matrix = np.kron(far, np.roll(one, 1, axis=1)) + penalty * rules
    orders = np.array([(0, *rest) for rest in itertools.permutations(range(1, cities))])
    shortest = far[orders, np.roll(orders, 1, axis=1)].sum(axis=1).min()
    return problems.qubo(matrix, int(2 * cities * penalty)), int(shortest)


def torus(side):
    """The pairs of neighbours on a square lattice."""
    places = np.arange(side**2).reshape(side, side)
    ends = (zip(places.flat, np.roll(places, -1, axis).flat, strict=True) for axis in (0, 1))
    return [(int(first), int(second)) for first, second in itertools.chain(*ends)]
