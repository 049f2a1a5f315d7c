"""Independent searches of a tree for its goal."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmc_jax import guards, schedules
from ssmc_jax.ensemble.driver import drive
from ssmc_jax.ensemble.simulation import bytes_of, sampled_only
from ssmc_jax.kernels import Kernel, Population, Step, StepInfo
from ssmc_jax.kernels.base import Start
from ssmc_jax.kernels.selection import draw_among
from ssmc_jax.pytrees import Pytree, is_traced, static, take
from ssmc_jax.randomness import Stream, run_keys
from ssmc_jax.trees import descents
from ssmc_jax.trees.base import Tree

_DESCENTS = {
    "gww": descents.GoWithTheWinners,
    "gww-uniform": descents.UniformOverNodes,
    "gww-branching": descents.Branching,
    "lazy": descents.Lazy,
    "independent": descents.Independent,
}
METHODS = (*_DESCENTS, "staged")

_WALKERS_AT_ONCE = {"cpu": 2**13}  # what fits a CPU's cache
_WALKERS_AT_ONCE_ELSEWHERE = 2**22
_BYTES_PER_WALKER = 64


class SearchResult(Pytree):
    """From `search`, every field has the runs on its first axis."""

    reached: Array  # whether any walker was ever at a goal
    site: Any  # the search's answer: one of the deepest final walkers, drawn uniformly
    level: Array  # that walker's level
    steps: Array
    fault: Array  # 0 for a sound run
    sites: Any  # every final walker, with `keep_sites`
    alive: Array | None  # which of `sites` hold a walker, for "gww-branching"

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.reached, "mean"):
            return f"SearchResult(reached of shape {getattr(self.reached, 'shape', None)})"
        return (
            f"SearchResult({np.sum(self.reached):,} of {np.size(self.reached):,} runs reached the "
            f"goal, mean final level {np.mean(self.level):.4g})"
        )


class _GoalWatch(Pytree):
    tree: Tree
    reached: Array

    def after(self, population: Population, info: StepInfo | None) -> "_GoalWatch":
        there = jax.vmap(self.tree.is_goal)(population.positions)
        return self.replace(reached=self.reached | jnp.any(there & _alive(population)))


def _alive(population: Population) -> Any:
    return True if population.alive is None else population.alive


class Search(Pytree):
    """Everything about a search but its key. Calling it with a key gives one run's result.

    weights: as in `Tree.with_rates`; by default the tree's own.
    levels: stop at this level, not the tree's last.
    keep_sites: also return every final walker.

    "staged" is `kernels.Step(dt, fraction, skip_idle)` under `schedules.staged`. By default it
    takes the longest steps (`fraction=1`) on edges that only lead down, and so tends to "lazy" as
    `energy_drop` grows. With `upward=True` and short steps it samples `exact.heat` on the tree.
    """

    tree: Tree
    schedule: schedules.Schedule
    kernel: Kernel
    start: Start
    keep_sites: bool = static()

    def __init__(
        self,
        tree: Tree,
        method: str = "lazy",
        *,
        walkers: int = 64,
        weights: Any = None,
        levels: int | None = None,
        keep_sites: bool = False,
        energy_drop: Any = None,
        dt: Any = None,
        fraction: Any = None,
        skip_idle: bool = False,
        upward: bool = False,
    ) -> None:
        if not isinstance(tree, Tree):
            raise TypeError(f"tree must come from ssmc.trees; got {type(tree).__name__}")
        if method not in METHODS:
            raise ValueError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
        last = tree.depth if levels is None else guards.require_count("levels", levels)
        if method == "staged":
            schedule = schedules.staged(guards.require_count("the depth, or levels,", last))
            kernel: Kernel = Step(dt, 1.0 if fraction is None else fraction, skip_idle)
        elif skip_idle or upward or any(x is not None for x in (energy_drop, dt, fraction)):
            raise ValueError(
                f"energy_drop, dt, fraction, skip_idle and upward are for 'staged', not {method!r}"
            )
        else:
            schedule, kernel = schedules.constant(1, 1, last), _DESCENTS[method]()
        self._set(
            tree=tree.with_rates(weights=weights, energy_drop=energy_drop, upward=upward),
            schedule=schedule,
            kernel=kernel,
            start=Start(guards.require_count("walkers", walkers)),
            keep_sites=keep_sites,
        )

    def __call__(self, key: Array) -> SearchResult:
        stream, tree = Stream.of(key), self.tree
        population = self.kernel.init(stream.fold(0), tree, self.schedule, self.start)
        watch = _GoalWatch(tree, jnp.asarray(False)).after(population, None)
        population, watch = drive(
            stream.fold(1), self.kernel, tree, self.schedule, population, watch
        )
        levels = jnp.where(_alive(population), jax.vmap(tree.level)(population.positions), -1)
        answer = draw_among(stream.fold(2), levels == jnp.max(levels))[0]
        return SearchResult(
            reached=watch.reached,
            site=take(population.positions, answer),
            level=jnp.max(levels),
            steps=population.clock.steps,
            fault=population.fault,
            sites=population.positions if self.keep_sites else None,
            alive=population.alive if self.keep_sites else None,
        )


@functools.partial(jax.jit, static_argnames="runs")
def _search_all(key: Array, plan: Search, runs: int) -> SearchResult:
    walkers = plan.start.walkers
    what = f"{runs:,} runs of {walkers:,} walkers"
    advice = "use fewer walkers, or ssmc.sample, which streams a trees.Search in chunks"
    guards.require_memory(_BYTES_PER_WALKER * walkers, what, advice)
    run = jax.jit(plan.__call__)
    guards.require_memory(3 * runs * bytes_of(run.eval_shape(key)), what, advice)
    at_once = _WALKERS_AT_ONCE.get(jax.default_backend(), _WALKERS_AT_ONCE_ELSEWHERE)
    size = min(runs, max(1, at_once // walkers))
    batches = -(-runs // size)
    results = lax.map(
        jax.vmap(run), run_keys(key, batches * size).reshape(batches, size, *key.shape)
    )
    return jax.tree.map(lambda leaf: leaf.reshape(batches * size, *leaf.shape[2:])[:runs], results)


def search(
    key: Array,
    tree: Tree,
    method: str = "lazy",
    *,
    walkers: int = 64,
    runs: int = 1,
    check: bool = True,
    **options: Any,
) -> SearchResult:
    """Independent runs from the root, a batch at a time. Run i depends on the key and i alone.

    method: one of `METHODS`.
    check: raise on a fault, also under `jit`. If False, faults only show in `fault`.
    options: those of `Search`, such as `weights`, `levels` and `keep_sites`.
    """
    plan = Search(tree, method, walkers=walkers, **options)
    search_all = functools.partial(_search_all, runs=guards.require_count("runs", runs))
    result: SearchResult = sampled_only(search_all, key, plan)
    if check:
        guards.report(result.fault)
    return result
