"""Every solver behind two questions: its best answer in a time, and its time to an answer."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

import ssmc_jax as ssmc
from benchmarks.compare import annealers, commands
from benchmarks.compare.annealers import Reads
from benchmarks.compare.instances import Instance, problem_of
from benchmarks.compare.setting import Setting
from benchmarks.compare.workers import peak_bytes, worker

OURS, NO_DEATHS, ANNEALING, TABU = "ssmc", "ssmc, no deaths", "D-Wave SA", "D-Wave tabu"
RESERVED_NAMES = (OURS, NO_DEATHS, *annealers.ANNEALERS)

Row = dict[str, Any]

_MOST_TRIALS = 40
_MOST_READS = 1000
_ENOUGH_FOR_A_QUANTILE = 20
_LARGEST_FOR_TABU = 5000  # it keeps several dense matrices
_TICK = 1e-6  # seconds


class Contender:
    """`best_in` and `time_to` give the measured part of a row."""

    name: str

    def takes(self, instance: Instance) -> bool:
        return True

    def close(self) -> None:
        """Ends its processes."""

    def best_in(self, instance: Instance, seconds: float, seed: int = 0) -> Row:
        """Stops early if it can tell that it has reached the instance's reference."""
        raise NotImplementedError

    def trials(self, instance: Instance, seconds: float, most: int) -> list[Row]:
        """Searches for the reference with one seed after another, while the time lasts."""
        trials: list[Row] = []
        while len(trials) < most and seconds > 0:
            trial = self.best_in(instance, seconds, seed=len(trials))
            trials.append(trial | {"solved": instance.reached_by(trial["objective"])})
            seconds -= trial["seconds"]
        return trials

    def time_to(self, instance: Instance, seconds: float) -> Row:
        """Successes among equal attempts, for `stats.time_to_solution`.

        With enough trials, an attempt lasts as long as nine in ten needed. With fewer, successes
        count as a Poisson process, and an attempt is a microsecond.
        """
        trials = self.trials(instance, seconds, _MOST_TRIALS)
        times = sorted(trial["seconds"] for trial in trials if trial["solved"])
        spent = sum(trial["seconds"] for trial in trials)
        if len(times) >= _ENOUGH_FOR_A_QUANTILE:
            successes = len(times) * 9 // 10
            attempts, each = len(trials), times[successes]
        else:
            successes, attempts, each = len(times), math.ceil(spent / _TICK), _TICK
        return {
            "successes": successes,
            "attempts": attempts,
            "attempt_seconds": each,
            "at_once": 1,
            "rate": sum(trial["updates"] for trial in trials) / spent,
        }


class Ours(Contender):
    def __init__(self, name: str, cores: int, **options: Any) -> None:
        self.name, self._options, self._worker = name, {"threads": cores, **options}, worker(cores)

    def close(self) -> None:
        self._worker.shutdown()

    def best_in(self, instance: Instance, seconds: float, seed: int = 0) -> Row:
        options = {"time_limit": seconds, "target": instance.reference, "seed": seed}
        return self._worker.submit(_solve, instance, self._options | options).result()


def _solve(instance: Instance, options: dict[str, Any]) -> Row:
    solution = ssmc.solve(problem_of(instance.path), **options)
    return {
        "objective": None if solution.objective is None else float(solution.objective),
        "seconds": solution.seconds.search,
        "updates": int(solution.updates),
        "deaths": int(solution.deaths),
        "proved": solution.status == "optimal",
        "peak_bytes": peak_bytes(),
    }


class Command(Contender):
    def __init__(self, name: str, cores: int, words: list[str]) -> None:
        self.name, self._cores, self._words = name, cores, words

    def best_in(self, instance: Instance, seconds: float, seed: int = 0) -> Row:
        seeds = range(1 + seed * self._cores, 1 + (seed + 1) * self._cores)
        objective, seconds = commands.race(self._words, instance, seeds, seconds)
        return {"objective": objective, "seconds": seconds, "updates": 0}


class Annealer(Contender):
    """A peer that makes reads of a fixed effort, in one process a core."""

    def __init__(self, name: str, cores: int) -> None:
        self.name, self._workers = name, [worker() for _ in range(cores)]
        self._costs: dict[str, float] = {}  # seconds for a unit of effort, as last measured
        self._overheads: dict[str, float] = {}  # seconds a read that the peer is not charged for
        self._seeds = np.random.default_rng(0)

    def takes(self, instance: Instance) -> bool:
        problem = problem_of(instance.path)
        return problem.terms.spins and (self.name != TABU or problem.variables <= _LARGEST_FOR_TABU)

    def close(self) -> None:
        for each in self._workers:
            each.shutdown()

    def reads(self, instance: Instance, effort: int, count: int) -> Reads:
        """That many on each core. The seconds are those of the average core."""
        job, began = (annealers.sample, self.name, instance.path, effort, count), time.monotonic()
        jobs = [each.submit(*job, int(self._seeds.integers(2**31))) for each in self._workers]
        energies, seconds, updates = zip(*(each.result() for each in jobs), strict=True)
        self._costs[instance.name] = float(np.mean(seconds)) / (effort * count)
        self._overheads[instance.name] = max(time.monotonic() - began - max(seconds), 1e-9) / count
        return Reads(np.concatenate(energies).tolist(), float(np.mean(seconds)), sum(updates))

    def _cost(self, instance: Instance) -> float:
        if instance.name not in self._costs:
            self.reads(instance, 2, 1)  # loads the instance
            self.reads(instance, 50, 1)
        return self._costs[instance.name]

    def _affordable(self, instance: Instance, seconds: float, count: float) -> int:
        """Fewer reads, if their overhead would take much of the benchmark's own time."""
        return max(1, int(min(count, seconds / 2 / self._overheads[instance.name])))

    def best_in(self, instance: Instance, seconds: float, seed: int = 0, count: int = 1) -> Row:
        """The time goes to at most `count` reads on each core."""
        cost = self._cost(instance)
        count = self._affordable(instance, seconds, count)
        effort = max(2, round(seconds / count / cost))
        reads = self.reads(instance, effort, count)
        return {
            "objective": instance.sign * min(reads.energies),
            "seconds": reads.seconds,
            "updates": reads.updates,
            "effort": effort,
            "reads": count,
            "peak_bytes": sum(each.submit(peak_bytes).result() for each in self._workers),
        }

    def time_to(self, instance: Instance, seconds: float) -> Row:
        """Tries four efforts for an eighth of the time each, then the best with fresh seeds."""

        def attempt(effort: int, count: int) -> tuple[tuple[float, float], int, Row]:
            energies, spent, updates = self.reads(instance, effort, count)
            row = {
                "successes": sum(instance.reached_by(instance.sign * each) for each in energies),
                "attempts": len(energies),
                "attempt_seconds": spent / count,
                "at_once": len(self._workers),
                "rate": updates / spent,
                "effort": effort,
            }
            # One more failure, so that a lucky pair of long reads does not look certain.
            cautious = time_to_solution(row | {"attempts": len(energies) + 1}).value
            return (cautious, min(energies)), effort, row

        search = []
        for count in (1, 4, 16, 64):
            effort = max(2, round(seconds / 8 / count / self._cost(instance)))
            search.append(attempt(effort, self._affordable(instance, seconds / 8, count)))
        _, effort, row = min(search, key=lambda tried: tried[0])
        count = min(seconds / row["attempt_seconds"], _MOST_READS)
        return attempt(effort, self._affordable(instance, seconds, count))[2]


def time_to_solution(row: Row) -> ssmc.stats.Estimate:
    """Seconds to succeed with 99% certainty on all cores; never less than one attempt."""
    each = row["attempt_seconds"]
    serial = ssmc.stats.time_to_solution(row["successes"], row["attempts"], each)
    return ssmc.stats.Estimate(*(max(each, end / row["at_once"]) for end in serial))


@contextmanager
def line_up(
    setting: Setting, peers: Iterable[str], commands: bool, **options: Any
) -> Iterator[list[Contender]]:
    """Ours with and without deaths, the named peers, and the user's commands if wanted."""
    cores = setting.cores
    contenders = [Ours(OURS, cores, **options), Ours(NO_DEATHS, cores, selection=0, **options)]
    contenders += [Annealer(name, cores) for name in peers]
    contenders += [
        Command(name, cores, words) for name, words in setting.commands.items() if commands
    ]
    with ExitStack() as stack:
        for contender in contenders:
            stack.callback(contender.close)
        yield contenders


def row_of(instance: Instance, solver: str, measure: Callable[..., Row], *arguments: Any) -> Row:
    """One measurement. A failure becomes a row too, so that the rest of a long run survives."""
    row = {"instance": instance.name, "family": instance.family, "half": instance.half}
    row |= {"reference": instance.reference, "solver": solver}
    try:
        return row | measure(*arguments)
    except Exception as error:
        return row | {"error": repr(error)}


def rows_of(
    contenders: list[Contender],
    instances: Iterable[Instance],
    measure: Callable[[Any, Instance], Row],
) -> Iterator[Row]:
    """Contenders take turns on each instance, so that a slow spell of the machine hits all."""
    for instance in instances:
        for contender in contenders:
            if contender.takes(instance):
                yield row_of(instance, contender.name, measure, contender, instance)
