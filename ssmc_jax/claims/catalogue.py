"""The twelve claims, and checking several at once."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax

from ssmc_jax.claims import bit_strings, processes, quantum, speedups, stages
from ssmc_jax.claims.findings import Finding
from ssmc_jax.claims.measuring import Trial
from ssmc_jax.errors import SimulationError

_MOST_THREADS = 4  # compiling takes one core a program, so claims overlap well


class Claim(NamedTuple):
    number: int
    name: str
    title: str
    test: Callable[[Trial], Finding]


CLAIMS = {
    number: Claim(number, *entry)
    for number, entry in enumerate(
        [
            ("invariance", "Shift invariance; no mass beyond the stage", processes.invariance),
            ("convergence", "Walkers tend to ψ, and ψ to the eigenvector", processes.convergence),
            ("transitions", "The transition lemma and the closed forms", stages.transition_lemma),
            ("limit", "The limit theorem", stages.limit_theorem),
            ("staged", "The staged step approaches the lazy walk", stages.staged_is_lazy),
            ("comb", "GWW fails on the comb", speedups.gww_on_the_comb),
            ("waterfall", "GWW fails on the waterfall", speedups.gww_on_the_waterfall),
            ("speedup", "SSMC solves both trees with D² walkers", speedups.ssmc_on_both),
            ("quantum", "Quantum annealing fails on the same schedule", quantum.annealing),
            ("descent", "The descent proposition", bit_strings.descent),
            ("population", "The population equation, corrected", processes.population_equation),
            ("spike", "Left open: crossing a spike", bit_strings.spike),
        ],
        start=1,
    )
}


def check(claim: Claim, *, quick: bool, seed: int) -> Finding:
    """A claim's numbers depend on the seed alone, not on which others are checked."""
    try:
        return claim.test(Trial(jax.random.fold_in(jax.random.key(seed), claim.number), quick))
    except SimulationError as error:
        return Finding([], [], error=str(error))


def check_all(numbers: Iterable[int], *, quick: bool, seed: int) -> Iterator[tuple[Claim, Finding]]:
    """In the order asked, each as soon as it is known."""
    claims = [CLAIMS[number] for number in numbers]
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
    try:
        findings = pool.map(lambda claim: check(claim, quick=quick, seed=seed), claims)
        yield from zip(claims, findings, strict=True)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
