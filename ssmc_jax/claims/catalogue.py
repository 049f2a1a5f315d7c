"""The twelve claims, and checking several at once."""

import os
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

import jax

from ssmc_jax.claims import bit_strings, processes, quantum, speedups, stages
from ssmc_jax.claims.findings import Finding
from ssmc_jax.claims.measuring import Claim, Trial
from ssmc_jax.errors import SimulationError

_MOST_THREADS = 4  # compiling takes one core a program, so claims overlap well
_ALL = [
    entry
    for module in (processes, stages, speedups, quantum, bit_strings)
    for entry in vars(module).values()
    if isinstance(entry, Claim)
]
CLAIMS = {claim.number: claim for claim in _ALL}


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
        # The last claim is among the longest: started last, it would run on alone.
        order = claims[:1] + claims[1:][-1:] + claims[1:-1]
        pending = {claim: pool.submit(check, claim, quick=quick, seed=seed) for claim in order}
        for claim in claims:
            yield claim, pending[claim].result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
