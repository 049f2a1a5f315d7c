"""Classes of variables that share no term, and so can all be updated at once."""

import weakref

import numpy as np

from ssmc_jax.problems.terms import Terms

_known: weakref.WeakKeyDictionary[Terms, np.ndarray] = weakref.WeakKeyDictionary()


def colours_of(terms: Terms) -> np.ndarray:
    """Layouts of the same terms share them."""
    if (colours := _known.get(terms)) is None:
        starts, places, groups = (shared := terms.shared).incidence
        if len(places) == 2 * len(shared.weights):
            colours = _greedy_on_a_graph(starts.tolist(), shared.owners.take(places ^ 1).tolist())
        else:
            colours = greedy_colours(starts.tolist(), groups.tolist())
        _known[terms] = colours
    return colours


def _greedy_on_a_graph(starts: list[int], neighbours: list[int]) -> np.ndarray:
    """The colours that `greedy_colours` gives, several times as fast."""
    bits = [0] * (len(starts) - 1)
    for variable in np.argsort(-np.diff(starts), kind="stable").tolist():
        taken = sum({*map(bits.__getitem__, neighbours[starts[variable] : starts[variable + 1]])})
        bits[variable] = ~taken & (taken + 1)
    return np.array([bit.bit_length() - 1 for bit in bits], np.int32)


def quick_colours(terms: Terms) -> np.ndarray:
    """Of a sparse graph: some times as many as the greedy ones, in a tenth of the time."""
    random, (first, second) = np.random.default_rng(0), terms.ends
    colours, left, used = np.zeros(terms.variables, np.int32), np.arange(terms.variables), 0
    while len(left):
        count = 2 + 3 * len(first) // len(left)
        colours[left], used = used + random.integers(count, size=len(left)), used + count
        again = np.zeros(terms.variables, bool)
        again[second[colours.take(first) == colours.take(second)]] = True
        kept = np.flatnonzero(again.take(first) & again.take(second))
        left, first, second = np.flatnonzero(again), first.take(kept), second.take(kept)
    return (np.cumsum(np.bincount(colours) > 0, dtype=np.int32) - 1).take(colours)


def greedy_colours(starts: list[int], groups: list[int]) -> np.ndarray:
    """Each variable, most connected first, takes the lowest colour that its groups lack."""
    colours = np.zeros(len(starts) - 1, np.int32)
    held = [0] * (max(groups, default=0) + 1)  # each group's colours, as the bits of an integer
    for variable in np.argsort(-np.diff(starts), kind="stable").tolist():
        own, taken = groups[starts[variable] : starts[variable + 1]], 0
        for group in own:
            taken |= held[group]
        free = ~taken & (taken + 1)
        for group in own:
            held[group] |= free
        colours[variable] = free.bit_length() - 1
    return colours
