"""Independent runs of a population along a schedule."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmc_jax import guards
from ssmc_jax.ensemble.driver import Summary, drive
from ssmc_jax.ensemble.result import Result
from ssmc_jax.kernels import Kernel, Population, StepInfo, resolve
from ssmc_jax.kernels.base import Start
from ssmc_jax.pytrees import Pytree, real_array, static
from ssmc_jax.randomness import Stream, run_keys
from ssmc_jax.schedules import Schedule
from ssmc_jax.spaces.base import Space
from ssmc_jax.spaces.packed import sites_of

_SAMPLED = (
    "sampled sites have no derivative, so jax.grad through a run would be zero or wrong: use "
    "ssmc.expectation for a schedule's gradient, or ssmc.exact.heat on a small space, or wrap "
    "the arguments in jax.lax.stop_gradient"
)
_WORKING_COPIES = 4  # of a run's result, alive at once inside the loop
_CACHED_BYTES = 2**17  # on a CPU, runs go in batches whose state fits the cache


class Simulation(Pytree):
    """Everything about a run but its key. Calling it with a key gives one run's `Result`.

    The options are those of `simulate`.
    """

    space: Space
    schedule: Schedule
    kernel: Kernel
    start: Start
    record: Callable[[Population], Any] | None = static()
    record_points: int = static()
    families: bool = static()

    def __init__(
        self,
        space: Space,
        schedule: Schedule,
        *,
        walkers: int = 64,
        dt: Any = None,
        kernel: Kernel | str = "step",
        start: Any = None,
        start_sites: Any = None,
        record: Callable[[Population], Any] | None = None,
        record_points: int = 101,
        families: bool = False,
    ) -> None:
        if not isinstance(space, Space):
            raise TypeError(
                f"space must be a ssmc.Space, not {type(space).__name__}; ssmc.space_of(problem) "
                "gives the space of a problem"
            )
        if not isinstance(schedule, Schedule):
            raise TypeError(
                f"schedule must come from ssmc.schedules; got {type(schedule).__name__}"
            )
        self._set(
            space=space,
            schedule=schedule,
            kernel=resolve(kernel, dt),
            start=_start(space, guards.require_count("walkers", walkers), start, start_sites),
            record=record,
            record_points=guards.require_count("record_points", record_points, least=2),
            families=families,
        )

    def begin(self, key: Array) -> tuple[Stream, Population]:
        """The stream of the run's steps, and its first population."""
        stream = Stream.of(key)
        return stream.fold(1), self.kernel.init(
            stream.fold(0), self.space, self.schedule, self.start
        )

    def __call__(self, key: Array) -> Result:
        guards.without_derivative(self.schedule.at(0.0), _SAMPLED)  # it may close over a tracer
        stream, population = self.begin(key)
        run: Any = functools.partial(drive, stream, self.kernel, self.space, self.schedule)
        carry = population, Summary.of(population, self.families)
        times = records = None
        if (record := self.record) is None:
            population, summary = run(*carry)
        else:

            def run_to(carry: Any, share: Any) -> tuple[Any, Any]:
                until = jnp.where(share < 1, self.schedule.duration * (share - 1e-6), jnp.inf)
                carry = run(*carry, pause=lambda population, _: population.time >= until)
                return carry, (carry[0].time, record(carry[0]))

            shares = np.linspace(0, 1, self.record_points)
            (population, summary), (times, records) = lax.scan(run_to, carry, shares)
        # A faulty run's numbers are NaN, so that it cannot pass for a sound one unchecked.
        spoiled = jnp.where(population.fault == 0, 0, jnp.nan)
        return Result(
            sites=population.sites,
            energies=population.energies + spoiled,
            best_site=sites_of(summary.best.position),
            best_energy=summary.best.energy + spoiled,
            log_survival=summary.log_survival + spoiled,
            steps=population.clock.steps,
            deaths=summary.deaths,
            fault=population.fault,
            capped=summary.capped,
            alive=population.alive,
            founders=summary.founders,
            times=times,
            records=records,
        )


def _start(space: Space, walkers: int, distribution: Any, sites: Any) -> Start:
    if distribution is not None:
        if sites is not None:
            raise ValueError("give start (a distribution) or start_sites, not both")
        distribution = real_array(distribution)
        if distribution.shape != (space.size,):
            raise ValueError(
                f"start is a distribution and needs one entry for each of the space's "
                f"{space.size or 'unlisted'} sites, not shape {distribution.shape}; to begin at "
                "given sites use start_sites"
            )
    if sites is None:
        return Start(walkers, distribution)

    def one_a_walker(shape: tuple[int, ...], given: Any) -> Array:
        given = jnp.asarray(given)
        if given.shape not in (shape, (walkers, *shape)):
            raise ValueError(
                f"start_sites has shape {given.shape}; give one site of shape {shape}, or one for "
                f"each of the {walkers} walkers"
            )
        return jnp.broadcast_to(given, (walkers, *shape))

    if type(space).random_site is Space.random_site:  # no example site: take one a walker
        return Start(walkers, None, jax.tree.map(lambda x: one_a_walker(np.shape(x)[1:], x), sites))
    example = jax.eval_shape(space.random_site, jax.random.key(0))
    return Start(walkers, None, jax.tree.map(lambda x, y: one_a_walker(x.shape, y), example, sites))


def bytes_of(shapes: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))


def map_runs(run: Callable[[Array], Any], keys: Array, walkers: int) -> Any:
    """`run` for every key: all at once on an accelerator, in cache-sized batches on a CPU."""
    count, most = len(keys), max(1, _CACHED_BYTES // (16 * walkers))
    if jax.default_backend() != "cpu" or count <= most:
        return jax.vmap(run)(keys)
    batches = -(-count // most)
    size = -(-count // batches)  # one shape for every batch, so the loop is compiled once
    padded = keys[np.minimum(np.arange(batches * size), count - 1).reshape(batches, size)]
    results = lax.map(jax.vmap(run), padded)
    return jax.tree.map(lambda leaf: leaf.reshape(batches * size, *leaf.shape[2:])[:count], results)


@functools.partial(jax.jit, static_argnames="runs")
def _run_all(key: Array, simulation: Simulation, runs: int) -> Result:
    walkers = simulation.start.walkers
    advice = "use fewer walkers, or ssmc.sample, which streams runs in chunks"
    what = f"{runs:,} runs of {walkers:,} walkers"
    guards.require_memory(_WORKING_COPIES * 8 * walkers * runs, what, advice)
    run = jax.jit(simulation.__call__)  # so that it is traced once for the size and the result
    guards.require_memory(_WORKING_COPIES * runs * bytes_of(run.eval_shape(key)), what, advice)
    return map_runs(run, run_keys(key, runs), walkers)


def sampled_only(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function`; differentiating its results raises an error that names `expectation`."""
    arguments = guards.without_derivative(arguments, _SAMPLED)
    # Functions inside a space or schedule may close over what is being differentiated.
    return guards.without_derivative(function(*arguments), _SAMPLED)


def simulate(
    key: Array,
    space: Space,
    schedule: Schedule,
    *,
    walkers: int = 64,
    runs: int = 1,
    dt: Any = None,
    kernel: Kernel | str = "step",
    start: Any = None,
    start_sites: Any = None,
    record: Callable[[Population], Any] | None = None,
    record_points: int = 101,
    families: bool = False,
    check: bool = True,
) -> Result:
    """Independent runs of `walkers` walkers each. Run i depends on the key and i alone.

    dt: the longest time step; None adapts it to the rates (for the sweep, None is 1).
    kernel: a name, or an object from `ssmc.kernels` with its options.
    start: a distribution over numbered sites. start_sites: one site, or one for each walker.
    record: a function of the `Population`, kept at `record_points` evenly spaced times.
    families: keep each walker's founder, the starting walker that it descends from.
    check: raise on a fault, also under `jit`. If False, faults only show in `Result.fault`.
    """
    simulation = Simulation(
        space,
        schedule,
        walkers=walkers,
        dt=dt,
        kernel=kernel,
        start=start,
        start_sites=start_sites,
        record=record,
        record_points=record_points,
        families=families,
    )
    run_all = functools.partial(_run_all, runs=guards.require_count("runs", runs))
    result: Result = sampled_only(run_all, key, simulation)
    if check:
        guards.report(result.fault)
    return result


def init(
    key: Array,
    space: Space,
    schedule: Schedule,
    *,
    walkers: int = 64,
    dt: Any = None,
    kernel: Kernel | str = "step",
    start: Any = None,
    start_sites: Any = None,
) -> Population:
    """One population at time 0, for a loop of your own over `step`."""
    plan = Simulation(
        space, schedule, walkers=walkers, dt=dt, kernel=kernel, start=start, start_sites=start_sites
    )
    return _checked_now(sampled_only(_init, plan.kernel, key, space, schedule, plan.start))


def step(
    key: Array,
    population: Population,
    space: Space,
    schedule: Schedule,
    *,
    dt: Any = None,
    kernel: Kernel | str = "step",
) -> tuple[Population, StepInfo]:
    """One step, with a fresh key. Stop when `population.done`.

    A fault raises at once, but under `jit` it is kept in `population.fault` for `ssmc.check`.
    """
    population, info = sampled_only(_step, resolve(kernel, dt), key, population, space, schedule)
    return _checked_now(population), info


def check(state: Population | Result) -> None:
    """Raise the faults of a population or a result, also under `jit`."""
    guards.report(state.fault)


_init = jax.jit(lambda kernel, *arguments: kernel.init(*arguments))
_step = jax.jit(lambda kernel, *arguments: kernel.step(*arguments))


def _checked_now(population: Population) -> Population:
    if not isinstance(population.fault, jax.core.Tracer):
        guards.raise_faults(population.fault)
    return population
