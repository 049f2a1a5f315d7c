"""Listed instances with their halves, and generated ones. Each is a file that peers can read."""

import csv
import functools
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

import ssmc_jax as ssmc
from ssmc_jax.problems import Problem

HALVES = ("tuning", "held-out")


class Instance(NamedTuple):
    name: str
    path: Path
    family: str
    sense: str
    reference: float | None = None
    half: str = "generated"

    @property
    def sign(self) -> int:
        """The factor that makes an objective an energy, for which lower is better."""
        return 1 if self.sense == "min" else -1

    def reached_by(self, objective: float | None) -> bool:
        if objective is None or self.reference is None:
            return False
        return bool(self.sign * (objective - self.reference) <= 1e-12 * abs(self.reference))


def listed(data: Path) -> list[Instance]:
    """Within each family, the index's rows go in turn to the tuning and the held-out half."""
    seen: Counter[str] = Counter()
    instances = []
    for row in csv.DictReader((data / "index.csv").read_text().splitlines()):
        path = data / row["file"]
        prefix = re.match(r"s\d|HG-\dSAT", path.name)
        family = prefix[0] if prefix else path.parent.name
        name, half = path.name.removesuffix(".cnf"), HALVES[seen[family] % 2]
        instances.append(Instance(name, path, family, row["sense"], int(row["value"]), half))
        seen[family] += 1
    return instances


@functools.lru_cache(maxsize=1)
def problem_of(path: Path) -> Problem:
    return ssmc.read(path)


def spin_glass(folder: Path, spins: int, degree: int | None = None) -> Instance:
    """Gaussian couplings between all pairs, or random ones, as the equivalent Max-Cut problem."""
    random = np.random.default_rng(spins)
    if degree is None:
        pairs = np.column_stack(np.triu_indices(spins, 1))
    else:
        pairs = _random_pairs(random, spins, spins * degree // 2)
    name = f"{'dense' if degree is None else 'sparse'}-{spins}"
    return _graph(folder / name, "glass", spins, pairs, random.normal(size=len(pairs)))


def hub_graph(folder: Path, edges: int) -> Instance:
    """A random graph in which one vertex has a tenth of the edges."""
    random, vertices, degree = np.random.default_rng(edges), edges // 4, edges // 10
    spokes = np.column_stack([np.full(degree, vertices - 1), np.arange(degree)])
    pairs = np.vstack([_random_pairs(random, vertices - 1, edges - degree), spokes])
    return _graph(folder / f"hub-{edges}", "hub graph", vertices, pairs, np.ones(edges))


def random_formula(folder: Path, variables: int, clauses: int, seed: int = 0) -> Instance:
    random = np.random.default_rng(seed)
    gaps = random.integers(1, variables // 2, (clauses, 3))  # short of a lap, so none repeats
    gaps[:, 0] = random.integers(variables, size=clauses)
    literals = (gaps.cumsum(axis=1) % variables + 1) * random.choice([-1, 1], (clauses, 3))
    path = folder / f"3sat-{clauses}-{seed}.cnf"
    np.savetxt(path, literals, "%d %d %d 0", header=f"p cnf {variables} {clauses}", comments="")
    return Instance(f"3sat-{clauses}", path, "MAX-3-SAT", "min")


def _random_pairs(random: np.random.Generator, vertices: int, count: int) -> np.ndarray:
    ends = np.sort(random.integers(vertices, size=(2 * count, 2)), axis=1)
    keys = np.unique(ends[ends[:, 0] < ends[:, 1]] @ [vertices, 1])
    return np.column_stack(np.divmod(random.permutation(keys)[:count], vertices))


def _graph(
    path: Path, family: str, vertices: int, pairs: np.ndarray, weights: np.ndarray
) -> Instance:
    rows, header = np.column_stack([pairs + 1, weights]), f"{vertices} {len(pairs)}"
    np.savetxt(path, rows, "%d %d %.7g", header=header, comments="")
    return Instance(path.name, path, family, "max")
