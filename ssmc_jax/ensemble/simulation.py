"""Independent runs of a population along a schedule."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ssmc_jax import guards
from ssmc_jax.ensemble import precision
from ssmc_jax.ensemble.driver import Summary, drive, recounted
from ssmc_jax.ensemble.origins import Centred, Origin, marks_of
from ssmc_jax.ensemble.pacing import Progress, Run, RunState, run_all
from ssmc_jax.ensemble.result import Result
from ssmc_jax.ensemble.starts import start_of
from ssmc_jax.forks import require_unforked
from ssmc_jax.kernels import Kernel, Population, StepInfo, resolve
from ssmc_jax.kernels.base import Law, Start
from ssmc_jax.pytrees import is_traced, select, static
from ssmc_jax.randomness import Stream
from ssmc_jax.schedules import Schedule
from ssmc_jax.schedules.shapes import warn_if_thermal
from ssmc_jax.spaces.base import Space
from ssmc_jax.spaces.constants import Shift
from ssmc_jax.spaces.packed import sites_of

_SAMPLED = (
    "sampled sites have no derivative, so jax.grad through a run would be zero or wrong: use "
    "ssmc.expectation for a schedule's gradient, or ssmc.exact.heat on a small space, or wrap "
    "the arguments in jax.lax.stop_gradient"
)


class Simulation(Run):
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
            start=start_of(space, guards.require_count("walkers", walkers), start, start_sites),
            record=record,
            record_points=guards.require_count("record_points", record_points, least=2),
            families=families,
        )
        if self.kernel._law in (Law.HEAT, Law.OTHER):
            warn_if_thermal(schedule, "this kernel")
        precision.warn_if_blurred(space, self.start)
        if record is not None:
            precision.warn_if_reported_blurred(self._shift)

    def __call__(self, key: Array, number: Array | None = None) -> Result:
        precision.warn_if_reported_blurred(self._shift)
        result: Result = super().__call__(key, number)
        return result

    def first_state(self, key: Array, number: Array | None = None) -> RunState:
        guards.without_derivative(self.schedule.at(0.0), _SAMPLED)  # it may close over a tracer
        stream, population = self.begin(key, number)
        records = None
        if self.record is not None:
            shapes = jax.eval_shape(self._recorded, population)
            blank = jax.tree.map(
                lambda x: jnp.zeros((self.record_points, *x.shape), x.dtype), shapes
            )
            records = jnp.zeros(self.record_points, bool), blank
        return RunState(stream, population, (Summary.of(population, self.families), records))

    def advance(self, state: RunState, until: Any) -> RunState:
        summary, records = state.tally
        if self._shift is not None:
            summary = summary.replace(
                exposure=functools.partial(self.kernel._exposure, self.schedule)
            )

        def run_to(carry: Any, time: Any) -> Any:
            def pause(population: Population, _: Any) -> Array:
                return (population.clock.steps >= until) | (population.time >= time)

            dynamics = self.kernel, self._walked, self.schedule
            return drive(state.stream, *dynamics, carry[0], carry[1], pause)

        def record_at(carry: Any, point: Any) -> tuple[Any, Any]:
            share, taken, earlier = point
            time = jnp.where(share < 1, self.schedule.duration * (share - 1e-6), jnp.inf)
            population, _ = carry = run_to(carry, time)
            reached = population.done | (population.time >= time)
            return carry, (reached, select(taken, earlier, self._recorded(population)))

        if records is None:
            population, summary = run_to((state.population, summary), jnp.inf)
        else:
            points = jnp.linspace(0, 1, self.record_points), *records
            (population, summary), records = lax.scan(
                record_at, (state.population, summary), points
            )
        return RunState(state.stream, population, (summary.replace(exposure=None), records))

    def finish(self, state: RunState) -> Result:
        population, (summary, records) = state.population, state.tally
        times, records = (None, None) if records is None else records[1]
        log_survival, deaths, exposure = summary.sums + summary.lost
        # A faulty run's numbers are NaN, so that it cannot pass for a sound one unchecked.
        spoiled = jnp.where(population.fault == 0, 0, jnp.nan)
        numbers = [x + spoiled for x in (population.energies, summary.best.energy, log_survival)]
        centred, constant = None, 0.0
        if (shift := self._shift) is not None:
            centred, constant = Centred(jnp.asarray(shift.parts), *numbers), shift.constant
        law = self.kernel._law
        return Result(
            sites=population.sites,
            energies=numbers[0] + constant,
            best_site=sites_of(summary.best.position),
            best_energy=numbers[1] + constant,
            log_survival=numbers[2] - constant * exposure,
            steps=population.clock.steps,
            deaths=deaths,
            fault=population.fault,
            capped=summary.capped,
            alive=population.alive,
            founders=summary.founders,
            times=times,
            records=records,
            _origin=Origin(jnp.int32(law), self.start.is_uniform(), marks_of(self.schedule, law)),
            _centred=centred,
        )

    @property
    def _walkers(self) -> int:
        return self.start.walkers

    @property
    def _duration(self) -> Any:
        return self.schedule.duration

    @property
    def _in_lockstep(self) -> bool:
        return self.kernel._in_lockstep

    @property
    def _shift(self) -> Shift | None:
        return _shift_under(self.kernel, self.space)

    @property
    def _walked(self) -> Space:
        """The space as the kernel sees it."""
        return self.space if self._shift is None else self.space._centred()

    def begin(self, key: Array, number: Array | None = None) -> tuple[Stream, Population]:
        """The stream of the run's steps, and its first population."""
        stream, start = Stream.of(key), self.start.of_run(number)
        return stream.fold(1), self.kernel.init(stream.fold(0), self._walked, self.schedule, start)

    def _recorded(self, population: Population) -> Any:
        assert self.record is not None
        return population.time, self.record(with_constant(population, self._shift))


def _shift_under(kernel: Kernel, space: Space) -> Shift | None:
    """A user's kernel gets the energies as they are: what a constant does to it is unknown."""
    return None if kernel._law == Law.UNKNOWN else space._shift


def with_constant(population: Population, shift: Shift | None) -> Population:
    return (
        population
        if shift is None
        else population.replace(energies=population.energies + shift.constant)
    )


def sampled_only(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function`; differentiating its results raises an error that names `expectation`."""
    require_unforked()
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
    progress: Progress = None,
) -> Result:
    """Independent runs of `walkers` walkers each. Run i depends on the key and i alone.

    dt: the longest time step; None adapts it to the rates (for the sweep, None is 1).
    kernel: a name, or an object from `ssmc.kernels` with its options.
    start: a distribution over numbered sites. start_sites: one site, one for each walker, or
        one for each walker of each run, such as an earlier result's `sites`.
    record: a function of the `Population`, kept at `record_points` evenly spaced times.
    families: keep each walker's founder, the starting walker that it descends from.
    check: raise on a fault, also under `jit`. If False, faults only show in `Result.fault`.
    progress: whether to show a bar, or a function called now and then with the share done. By
        default a bar appears after a second, in a terminal or a notebook.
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
    runs = simulation.start.require_runs(guards.require_count("runs", runs))
    result: Result = sampled_only(
        functools.partial(run_all, runs=runs, progress=progress), key, simulation
    )
    if check:
        guards.report(result.fault)
    if (centred := result._centred) is None:
        return result
    if is_traced(result):
        precision.warn_if_reported_blurred(simulation._shift)
        return result
    energies, best = map(centred.with_constant, (centred.energies, centred.best_energy))
    return result.replace(energies=energies, best_energy=best)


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
    return _checked_now(
        sampled_only(_init, plan.kernel, key, space, schedule, plan.start.of_run(None))
    )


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
    if (kernel := resolve(kernel, dt))._law in (Law.HEAT, Law.OTHER):
        warn_if_thermal(schedule, "this kernel")
    population, info = sampled_only(_step, kernel, key, population, space, schedule)
    return _checked_now(population), info


def check(state: Population | Result) -> None:
    """Raise the faults of a population or a result, also under `jit`."""
    guards.report(state.fault)


@jax.jit
def _init(kernel: Kernel, key: Array, space: Space, schedule: Schedule, start: Start) -> Population:
    shift = _shift_under(kernel, space)
    return with_constant(
        kernel.init(key, space._centred() if shift else space, schedule, start), shift
    )


@jax.jit
def _step(
    kernel: Kernel, key: Array, population: Population, space: Space, schedule: Schedule
) -> tuple[Population, StepInfo]:
    if (shift := _shift_under(kernel, space)) is None:
        if space._recount_every is not None and kernel._law != Law.THERMAL:
            population = recounted(population, space)
        return kernel.step(key, population, space, schedule)
    space = space._centred()  # the population's own energies have lost their last digits
    population = population.replace(energies=space._energies(population.positions))
    population, info = kernel.step(key, population, space, schedule)
    decay = shift.constant * kernel._exposure(schedule, population.clock, info.dt)
    return with_constant(population, shift), info.replace(log_survival=info.log_survival - decay)


def _checked_now(population: Population) -> Population:
    if not isinstance(population.fault, jax.core.Tracer):
        guards.raise_faults(population.fault)
    return population
