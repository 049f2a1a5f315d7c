"""Spaces of bit strings, where a move flips one bit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ssmc_jax.guards import require_count
from ssmc_jax.pytrees import real_array, static
from ssmc_jax.randomness import Stream
from ssmc_jax.spaces.base import Space
from ssmc_jax.spaces.graph import Graph
from ssmc_jax.spaces.packed import PackedBits, words_for


class Hypercube(Space):
    """A site is an array of `variables` zeros and ones, and each bit flips at `flip_rate`.

    A subclass gives `energy`. Site number k has bit i equal to `(k >> i) & 1`.
    """

    variables: int = static()
    flip_rate: Any

    def _set_driver(self, variables: int, flip_rate: Any) -> None:
        """The default is the paper's uniform driver: one flip in unit time."""
        variables = require_count("the number of variables", variables)
        rate = real_array(1 / variables if flip_rate is None else flip_rate)
        if rate.ndim or (isinstance(rate, np.ndarray) and not 0 <= rate < np.inf):
            raise ValueError(f"flip_rate must be one finite number, not a negative rate: {rate}")
        self._set(variables=variables, flip_rate=rate)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.variables} variables)"

    @property
    def size(self) -> int:
        return int(2**self.variables)

    def site_at(self, index: Array) -> Array:
        places = jnp.minimum(jnp.arange(self.variables, dtype=jnp.int32), 31)
        return ((index >> places) & 1).astype(jnp.int8)

    def graph(self) -> Graph:
        sites = np.arange(self.size, dtype=np.int32)
        targets = (sites[:, None] ^ (1 << np.arange(self.variables, dtype=np.int32))).reshape(-1)
        rates = self.flip_rate * np.ones(len(targets))
        return Graph.from_edges(
            sites.repeat(self.variables), targets, rates, self._listed_energies()
        )

    def _listed_energies(self) -> Any:
        """Of every site; the constant is added in double precision."""
        energies = real_array(_all_energies(self._centred()))
        return energies if self._shift is None else energies + self._shift.constant

    def random_site(self, key: Array) -> Array:
        return self._draw(Stream.of(key), 1).unpack()[0]

    def out_rate(self, site: Any) -> Array:
        return jnp.asarray(self.flip_rate * self._flippable())

    def neighbour(self, key: Array, site: Any) -> Array:
        return site ^ (jnp.arange(self.variables) == Stream.of(key).below(self.variables, ()))

    def _flippable(self) -> Any:
        return self.variables

    def _encode(self, sites: Any) -> PackedBits:
        return PackedBits.pack(sites)

    def _contains(self, sites: Any) -> Array:
        return jnp.all((sites == 0) | (sites == 1))

    def _draw(self, stream: Stream, walkers: int) -> PackedBits:
        return PackedBits.trimmed(stream.bits((walkers, words_for(self.variables))), self.variables)

    def _energies(self, positions: PackedBits) -> Array:
        return super()._energies(positions.unpack())

    def _jump(
        self, stream: Stream, positions: PackedBits, energies: Array, moving: Array
    ) -> tuple[PackedBits, Array]:
        variable = stream.below(self._flippable(), moving.shape)
        after = jax.vmap(self._energy_after_flip)(positions.words, variable, energies)
        flipped = jax.vmap(flip)(positions.words, variable, moving)
        return positions.replace(words=flipped), jnp.where(moving, after, energies)

    def _energy_after_flip(self, words: Array, variable: Array, energy: Array) -> Array:
        site = PackedBits(flip(words, variable, True), self.variables).unpack()
        return jnp.asarray(self.energy(site), float)


@jax.jit
def _all_energies(space: Hypercube) -> Array:
    sites = jnp.arange(space.size, dtype=jnp.int32)
    batch = min(space.size, 1024)
    return lax.map(lambda index: space.energy(space.site_at(index)), sites, batch_size=batch)


def flip(words: Array, variable: Array, really: Any) -> Array:
    """One string with one bit flipped, if `really`."""
    here = (jnp.arange(len(words), dtype=jnp.int32) == variable >> 5) & really
    return words ^ (here.astype(jnp.uint32) << (variable & 31).astype(jnp.uint32))


class BitStrings(Hypercube):
    """Any JAX function of the bits as the energy: `energy(bits)` or `energy(bits, parameters)`.

    The function gets an int32 array of 0 and 1, and is evaluated whole after each flip.
    """

    parameters: Any
    function: Callable[..., Any] = static()

    def __init__(
        self,
        variables: int,
        energy: Callable[..., Any],
        parameters: Any = None,
        *,
        flip_rate: Any = None,
    ) -> None:
        self._set_driver(variables, flip_rate)
        self._set(function=energy, parameters=parameters)

    def energy(self, site: Any) -> Array:
        extra = () if self.parameters is None else (self.parameters,)
        value = jnp.asarray(self.function(jnp.asarray(site, jnp.int32), *extra), float)
        if value.ndim:
            raise ValueError(f"the energy function must return one number; got shape {value.shape}")
        return value
