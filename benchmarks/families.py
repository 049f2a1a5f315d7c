"""Other instances of the field suite's ten families. No default may be chosen on them."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.random import Generator

import ssmc_jax as ssmc
from benchmarks.compare.instances import Instance
from benchmarks.sweeps import lattice
from ssmc_jax.problems import Problem, maxcut, maxsat, qubo

Edges = list[tuple[int, int]]


def ring_glass(random: Generator, spins: int, decay: float) -> Problem:
    first, second = np.triu_indices(spins, 1)
    far = spins / np.pi * np.sin(np.pi * (second - first) / spins)
    weights = np.rint(1e5 * random.normal(size=len(far)) / far**decay).astype(int)
    return maxcut(np.column_stack([first, second, weights])[weights != 0].tolist())


def cubic_glass(side: int) -> Problem:
    bonds = lattice(side, 3, lambda random, count: np.rint(1e5 * random.normal(size=count)))
    return maxcut([(*pair, int(weight)) for pair, weight in bonds.items()])


def dense(random: Generator, size: int, density: float) -> Problem:
    upper = np.triu(
        random.integers(-100, 101, (size, size)) * (random.random((size, size)) < density)
    )
    return qubo(upper + np.triu(upper, 1))


def random_graph(random: Generator, size: int, density: float) -> Edges:
    return [
        (i, j) for i, j in np.argwhere(np.triu(random.random((size, size)) < density, 1)).tolist()
    ]


def hidden_set(random: Generator, cliques: int, size: int) -> Edges:
    """Cliques with random conflicts between some pairs of them, which spare one vertex of each."""
    groups = random.permutation(cliques * size).reshape(cliques, size).tolist()
    edges = {pair for group in groups for pair in itertools.combinations(sorted(group), 2)}
    for _ in range(int(2.7 * cliques * np.log(cliques))):
        first, second = random.choice(cliques, 2, replace=False)
        for pair in 1 + random.choice(size**2 - 1, size**2 // 4, replace=False):
            edges.add(tuple(sorted((groups[first][pair // size], groups[second][pair % size]))))
    return sorted(edges)


def independent_qubo(edges: Edges) -> Problem:
    return qubo({(i, i): -1 for edge in edges for i in edge} | dict.fromkeys(edges, 2))


def independent_clauses(edges: Edges) -> Problem:
    wanted = [[i + 1] for i in range(max(map(max, edges)) + 1)]
    return maxsat(wanted, hard=[[-i - 1, -j - 1] for i, j in edges])


def squared(row: np.ndarray, total: int) -> np.ndarray:
    """The matrix of (row · x - total)², less its constant."""
    return np.outer(row, row) - 2 * total * np.diag(row)


def portfolio(random: Generator, assets: int, days: int, held: int) -> Problem:
    """Long and short positions, with risk, trading costs, and a budget and a count each day."""
    sides, digits = np.tile([1, -1], assets), 2 ** np.arange(held.bit_length())
    none, slack = np.zeros_like(digits), np.zeros(2 * len(digits), int)
    count, budget = np.r_[abs(sides), digits, none], np.r_[sides, none, digits]
    rules = 10**7 * (squared(count, held) + squared(budget, held // 2))
    trade = 40 * np.diag(np.r_[abs(sides), slack])
    matrix = np.kron(np.eye(days, dtype=int), rules + 2 * trade)
    matrix -= 2 * np.kron(np.eye(days, k=1, dtype=int), trade)
    for first in range(0, len(matrix), len(count)):
        factors = random.normal(size=(assets, 4)).repeat(2, axis=0) * sides[:, None]
        gains = np.diag(random.normal(0, 300, assets).repeat(2) * sides)
        block = slice(first, first + len(sides))
        matrix[block, block] += np.rint(30 * factors @ factors.T - gains).astype(int)
    return qubo(matrix)


def tour(random: Generator, cities: int) -> Problem:
    points, one = random.random((cities, 2)), np.eye(cities, dtype=int)
    far = np.rint(500 * np.linalg.norm(points[:, None] - points, axis=-1)).astype(int)
    once = squared(np.ones(cities, int), 1)
    rules = np.kron(one, once) + np.kron(once, one)
    return qubo(np.kron(far, np.roll(one, 1, axis=1)) + far.max() * rules)


def knapsack(random: Generator, items: int, density: float) -> Problem:
    profits = np.triu(
        random.integers(1, 101, (items, items)) * (random.random((items, items)) < density)
    )
    sizes = random.integers(1, 51, items)
    rule = squared(np.r_[sizes, 2 ** np.arange(6)], int(sizes.sum() * 0.4))
    return qubo(int(profits.sum(axis=0).max()) * rule - np.pad(profits, (0, 6)))


def cover(random: Generator, rows: int, columns: int, density: float, dearest: int) -> Problem:
    held = (1 + random.choice(columns, int(density * columns), replace=False) for _ in range(rows))
    costs = random.integers(1, dearest + 1, columns).tolist()
    return maxsat([[-1 - k] for k in range(columns)], costs, hard=[x.tolist() for x in held])


def ramsey(size: int, red: int, blue: int) -> Problem:
    numbers = {edge: k + 1 for k, edge in enumerate(itertools.combinations(range(size), 2))}
    return maxsat(
        [
            [sign * numbers[edge] for edge in itertools.combinations(clique, 2)]
            for sign, order in ((1, red), (-1, blue))
            for clique in itertools.combinations(range(size), order)
        ]
    )


def circuit(random: Generator, inputs: int, gates: int, wrong: int) -> Problem:
    """Gates that each read two recent wires, and the outputs that they give if some are wrong."""
    values, clauses, read = random.integers(2, size=inputs).tolist(), [], set()
    faults = random.choice(gates // 2, wrong, replace=False)
    for gate in range(gates):
        ends = len(values) - random.choice(inputs, 2, replace=False)
        table = random.permutation([0, 0, 0, 1]) if random.random() < 0.6 else [0, 1, 1, 0]
        (a, b), out = ends.tolist(), len(values) + 1
        for x, y in itertools.product((0, 1), repeat=2):
            clauses.append([a * (1 - 2 * x), b * (1 - 2 * y), out if table[2 * x + y] else -out])
        values.append(int(table[2 * values[a - 1] + values[b - 1]]) ^ (gate in faults))
        read |= {a, b}
    seen = (wire for wire in range(1, len(values) + 1) if wire <= inputs or wire not in read)
    return maxsat(clauses + [[wire if values[wire - 1] else -wire] for wire in seen])


def instances(random: Generator) -> Iterator[tuple[str, Problem]]:
    yield "glass/ring-400", ring_glass(random, 400, 2.0)
    yield "glass/cubic-10", cubic_glass(10)
    yield "dense/700", dense(random, 700, 0.3)
    yield "dense/2000", dense(random, 2000, 0.2)
    for name, encoded in (("qubo", independent_qubo), ("clauses", independent_clauses)):
        yield f"independent-{name}/random-900", encoded(random_graph(random, 900, 0.06))
        yield f"independent-{name}/hidden-35", encoded(hidden_set(random, 35, 17))
    yield "portfolio/20-12", portfolio(random, 20, 12, 6)
    yield "portfolio/50-10", portfolio(random, 50, 10, 20)
    yield "tour/20", tour(random, 20)
    yield "tour/34", tour(random, 34)
    yield "knapsack/120", knapsack(random, 120, 0.75)
    yield "knapsack/260", knapsack(random, 260, 0.3)
    yield "cover/weighted-700", cover(random, 700, 7000, 0.04, 100)
    yield "cover/even-500", cover(random, 500, 2000, 0.02, 1)
    yield "ramsey/19-4-4", ramsey(19, 4, 4)
    yield "ramsey/17-3-5", ramsey(17, 3, 5)
    yield "circuit/3000", circuit(random, 60, 3000, 1)
    yield "circuit/8000", circuit(random, 200, 8000, 3)


def written(folder: Path, every: int) -> Iterator[Instance]:
    for name, problem in itertools.islice(instances(np.random.default_rng(0)), 0, None, every):
        suffix = ".qubo" * (problem.sense == "min") if problem.terms.spins else ".wcnf"
        ssmc.write(problem, path := folder / (name.replace("/", "-") + suffix))
        yield Instance(name, path, name.partition("/")[0], problem.sense)
