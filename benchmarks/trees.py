"""The lazy search on the waterfall, against NumPy vectorised over runs.

    python benchmarks/trees.py [--depth 32] [--walkers 64] [--runs 100000] [--repeats 3]

All sides are timed in CPU seconds, so that JAX gains nothing from a second core, and compiling
is counted apart. The target is 3 times the speed of NumPy on all runs at once; a tuned version,
which works in blocks that fit the cache, is shown too. The exit status is 1 if the target is
missed or the sides disagree.
"""

import argparse
import sys
import time

import jax
import numpy as np

from ssmc_jax import stats, trees

TARGET = 3.0
CACHED_WALKERS = 2**15


def child_tables(tree):
    """Each node's number of children and its first child. Siblings have consecutive numbers."""
    graph = tree.with_rates(upward=False).graph()
    counts = np.bincount(graph.sources, minlength=tree.size).astype(np.int32)
    firsts = np.append(graph.targets, 0)[np.cumsum(counts) - counts].astype(np.int32)
    return counts, firsts


def respawn_by_sorting(random, sites, advanced):
    """The usual way to write it: sort those that advanced to the front, and draw among them."""
    order = np.argsort(~advanced, axis=1, kind="stable")
    ranks = (random.random(sites.shape) * advanced.sum(axis=1, keepdims=True)).astype(np.int64)
    copies = np.take_along_axis(sites, np.take_along_axis(order, ranks, axis=1), axis=1)
    return np.where(advanced, sites, copies)


def respawn_by_flat_indices(random, sites, advanced):
    """The fastest way found: no sort, and random numbers only for the walkers that stayed."""
    ahead, behind = np.flatnonzero(advanced), np.flatnonzero(~advanced)
    sizes, run = advanced.sum(axis=1), behind // sites.shape[1]
    ranks = (random.random(len(behind)) * sizes.take(run)).astype(np.int64)
    sites.put(behind, sites.take(ahead.take((sizes.cumsum() - sizes).take(run) + ranks)))
    return sites


def numpy_successes(respawn, at_once, tree, tables, walkers, runs):
    random, (counts, firsts), successes = np.random.default_rng(0), tables, 0
    for done in range(0, runs, at_once):
        sites = np.zeros((min(at_once, runs - done), walkers), np.int32)
        for _ in range(tree.depth):
            children = counts.take(sites)
            most = children.max(axis=1, keepdims=True).astype(np.float32)
            index = (random.random(sites.shape, np.float32) * most).astype(np.int32)
            sites = np.where(most > 0, firsts.take(sites) + index, sites)
            sites = respawn(random, sites, (index < children) | (most == 0))
        successes += int((sites == tree.spine(tree.depth)).any(axis=1).sum())
    return successes


def timed(function):
    start = time.process_time()
    successes = function()
    return time.process_time() - start, successes


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name, default in (("depth", 32), ("walkers", 64), ("runs", 10**5), ("repeats", 3)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    depth, walkers, runs = options.depth, options.walkers, options.runs
    tree, key = trees.waterfall(depth), jax.random.key(0)
    task, block = (tree, child_tables(tree), walkers, runs), max(1, CACHED_WALKERS // walkers)
    sides = {
        "ssmc-jax": lambda: int(trees.search(key, tree, walkers=walkers, runs=runs).reached.sum()),
        "NumPy, all runs at once": lambda: numpy_successes(respawn_by_sorting, runs, *task),
        "NumPy, tuned": lambda: numpy_successes(respawn_by_flat_indices, block, *task),
    }
    first_call, _ = timed(sides["ssmc-jax"])
    rounds = [[timed(side) for side in sides.values()] for _ in range(options.repeats)]
    seconds, successes = np.array([min(column) for column in zip(*rounds, strict=True)]).T
    print("| | CPU seconds | ns a walker a level | Ratio | Success |\n" + "| --- " * 5 + "|")
    for name, time_taken, count in zip(sides, seconds, successes, strict=True):
        each, ratio = 1e9 * time_taken / (depth * walkers * runs), time_taken / seconds[0]
        chance = stats.proportion(count, runs)
        print(f"| {name} | {time_taken:.2f} | {each:.1f} | {ratio:.1f} | {chance} |")
    print(f"\nCompiling took {first_call - seconds[0]:.1f} s.")
    chances = stats.proportion(successes, runs, confidence=0.999)
    return 0 if seconds[1] >= TARGET * seconds[0] and chances.low.max() <= chances.high.min() else 1


if __name__ == "__main__":
    sys.exit(main())
