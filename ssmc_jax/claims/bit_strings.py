"""Claims about walks on bit strings: descent against a bias, and crossing a spike."""

import numpy as np
from scipy import special

from ssmc_jax import exact, kernels, landscapes, schedules
from ssmc_jax.claims.findings import Curve, Finding, Panel, agrees, at_least
from ssmc_jax.claims.measuring import Trial, chances, difference, means, part
from ssmc_jax.ensemble.simulation import Simulation, simulate
from ssmc_jax.exact.listing import rate_matrix
from ssmc_jax.spaces.graph import Graph

_TIME_PER_BIT = 8
_TEMPERATURES = 32


def descent(trial: Trial) -> Finding:
    bits, weight, walkers = 32, 8, 16
    space, start = landscapes.hamming_weight(bits), np.arange(bits) < weight
    drives, outcomes = np.array([0.1, 0.03, 0.01, 0.001, 0.0001]), []
    for a in drives:
        schedule, kernel = schedules.constant(a, 1 - a, 10 / a), kernels.Step(fraction=1.0)
        plan = Simulation(space, schedule, walkers=walkers, kernel=kernel, start_sites=start)
        after = trial.after_steps(plan, 2, trial.pick(20_000, 500_000))
        outcomes.append(np.max(np.asarray(after.energies), axis=1) < weight)
    measured, p = chances(outcomes), weight / bits
    bound = -np.expm1(-walkers * p) * (1 - walkers * drives / (2 * (1 - drives)))
    # All move; then each that went up must die, and none that went down may go back.
    moves = drives / (drives + 2 * (1 - drives))
    high, low = (1 - p) * (1 - moves), p * (1 - moves * (1 - (weight - 1) / bits))
    law = (high + low) ** walkers - high**walkers
    return Finding(
        [
            at_least("all 16 walkers are lower after two steps: the bound", measured, bound),
            agrees("the same: its exact probability", measured, law, p**walkers),
        ],
        [
            Panel(
                "1 - t",
                "all walkers lower after two steps",
                [
                    Curve("exact", drives, law, 0),
                    Curve("sampled", drives, measured, 0),
                    Curve("the paper's bound", drives, bound, 1),
                ],
                "x",
            )
        ],
    )


def spike(trial: Trial) -> Finding:
    lengths, sizes = (
        trial.pick([8, 16, 32, 48], [8, 16, 32, 48, 64, 96]),
        trial.pick([4, 32], [4, 16, 64, 256]),
    )
    chains = [_padded(landscapes.spike(bits).reduced(), lengths[-1] + 1) for bits in lengths]
    tasks = [
        (chain, schedules.linear(_TIME_PER_BIT * bits), start)
        for bits, (chain, start) in zip(lengths, chains, strict=True)
    ]
    heat, quantum = (
        np.array([solve(*task)[0] for task in tasks]) for solve in (exact.heat, exact.schrodinger)
    )
    at_end = [
        Curve("heat, exact", lengths, heat, 8),
        Curve("Schrödinger, exact", lengths, quantum, 9),
    ]
    ever, shares, successes = [], [], []
    for group, walkers in enumerate(sizes):
        options = {
            "walkers": walkers,
            "runs": trial.pick(128, 256),
            "kernel": kernels.Step(fraction=0.5),
        }
        results = [
            simulate(trial.key(), chain, schedule, start=start, **options)
            for chain, schedule, start in tasks
        ]
        shares.append(
            means(np.stack([np.mean(np.asarray(r.sites) == 0, axis=1) for r in results], axis=1))
        )
        successes.append(chances([np.asarray(result.best_site) == 0 for result in results]))
        annealed = [
            _annealing(bits, walkers * int(np.mean(r.steps)))
            for bits, r in zip(lengths, results, strict=True)
        ]
        at_end.append(Curve(f"SSMC, N = {walkers}", lengths, shares[-1], group))
        ever += [
            Curve(f"SSMC, N = {walkers}", lengths, successes[-1], group),
            Curve(f"_simulated annealing, the work of N = {walkers}", lengths, annealed, group),
        ]
    gain = difference(part(successes[-1], -1), part(successes[0], -1))
    return Finding(
        [
            agrees(
                f"share of {sizes[-1]} walkers at the minimum is ψ's, n = {lengths[0]}",
                part(shares[-1], 0),
                heat[0],
                1 / sizes[-1],
            ),
            at_least(
                f"success gained from N = {sizes[0]} to {sizes[-1]}, n = {lengths[-1]}",
                gain,
                0,
                surely=True,
            ),
        ],
        [
            Panel("bits n", "probability at the minimum at the end", at_end),
            Panel("bits n", "minimum found (lines: simulated annealing)", ever),
        ],
    )


def _padded(chain: Graph, size: int) -> tuple[Graph, np.ndarray]:
    """The chain with unreachable sites added, so that all lengths share programs; and its start."""
    rates, lower = rate_matrix(chain), np.arange(size - 1)
    rates.resize((size, size))
    sources, targets = np.concatenate([lower, lower + 1]), np.concatenate([lower + 1, lower])
    energies = np.pad(chain.energies, (0, size - chain.size), mode="edge")
    start = special.comb(chain.size - 1, np.arange(size))
    return Graph.from_edges(
        sources, targets, rates[targets, sources], energies
    ), start / start.sum()


def _annealing(bits: int, flips: int) -> float:
    """The exact chance that Metropolis annealing meets the minimum, when offered `flips` flips.

    β rises geometrically from 1/n to log n. The work is split into the best number of restarts.
    """
    chain, start = _padded(landscapes.spike(bits).reduced(), bits + 1)
    offers, rise = rate_matrix(chain).toarray(), chain.energies[:, None] - chain.energies
    offers[:, 0] = 0  # the minimum keeps what reaches it
    betas = np.geomspace(1 / bits, np.log(bits), _TEMPERATURES)[:, None, None]
    taken = offers * np.exp(-betas * np.maximum(rise, 0))
    steps = taken + np.eye(bits + 1) * (1 - taken.sum(axis=1))[:, None]
    best, restarts = 0.0, 1
    while (length := flips // (restarts * _TEMPERATURES)) > 0:
        law = start
        for stage in np.linalg.matrix_power(steps, length):
            law = stage @ law
        best, restarts = max(best, 1 - (1 - law[0]) ** restarts), 2 * restarts
    return best
