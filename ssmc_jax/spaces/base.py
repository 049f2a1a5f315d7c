"""The protocol between a space and the kernels."""

from typing import TYPE_CHECKING, Any, Self, cast

import jax
import jax.numpy as jnp
from jax import Array

from ssmc_jax.pytrees import Pytree, select
from ssmc_jax.randomness import Stream
from ssmc_jax.spaces.constants import Shift

if TYPE_CHECKING:
    from ssmc_jax.spaces.graph import Graph


class Space(Pytree):
    """Where walkers live and what a site costs. A site is any pytree of arrays.

    Subclass it with four methods, each about one site. Fields are traced unless marked `static`:

        class Line(ssmc.Space):
            centre: float

            def random_site(self, key): return jax.random.randint(key, (), -9, 10)
            def energy(self, site): return (site - self.centre) ** 2
            def out_rate(self, site): return 2.0
            def neighbour(self, key, site): return site + jax.random.rademacher(key, ())
    """

    def random_site(self, key: Array) -> Any:
        """A draw from the default start."""
        raise NotImplementedError(f"{type(self).__name__} needs random_site(key), or start_sites")

    def energy(self, site: Any) -> Array:
        raise NotImplementedError(f"{type(self).__name__} needs energy(site)")

    def out_rate(self, site: Any) -> Array:
        """The sum of the rates of all moves from the site."""
        raise NotImplementedError(f"{type(self).__name__} needs out_rate(site)")

    def neighbour(self, key: Array, site: Any) -> Any:
        """The end of one move from the site, drawn in proportion to the rates."""
        raise NotImplementedError(f"{type(self).__name__} needs neighbour(key, site)")

    # Optional: stages, and the enumeration that `exact` and start distributions need.

    def at_stage(self, stage: Any) -> "Space":
        """The space with only the edges that a staged schedule uses in this stage, from 0."""
        return self

    @property
    def size(self) -> int | None:
        """The number of sites, if they can be listed."""
        return None

    def site_at(self, index: Array) -> Any:
        """The site with this number in `graph()`."""
        raise NotImplementedError(f"the sites of {type(self).__name__} are not numbered")

    def graph(self) -> "Graph":
        """Every site and edge, listed."""
        raise NotImplementedError(f"{type(self).__name__} needs size and graph() to be listed")

    # What kernels call, on a whole population. A position is a site as the kernels hold it.
    # Built-in spaces override these for speed.

    # Not annotated, so that these are fields only where a subclass says so.
    _shift = cast(Shift | None, None)
    _blurred = cast(bool | None, None)  # whether singles lose its differences; None if unknown
    _recount_every = cast(Any, None)  # steps, where `_jump` adds up changes that round

    def _centred(self) -> Self:
        """The space without the constant of its `_shift`."""
        if (shift := self._shift) is None:
            return self
        return Pytree.replace(self, _shift=None, **{shift.field: shift.rest})

    def _encode(self, sites: Any) -> Any:
        """Whole numbers become real ones if a move would make them so."""
        if type(self).neighbour is Space.neighbour:
            return sites
        ends = jax.eval_shape(lambda: jax.vmap(self.neighbour, (None, 0))(jax.random.key(0), sites))

        def widened(start: Array, end: Any) -> Array:
            real = [jnp.issubdtype(x.dtype, jnp.inexact) for x in (start, end)]
            return start.astype(end.dtype if real == [False, True] else start.dtype)

        return jax.tree.map(widened, sites, ends)

    def _contains(self, sites: Any) -> Array:
        return jnp.asarray(True)

    def _negative_rate(self) -> Array:
        """Whether some edge's rate is negative, which a sum of rates can hide."""
        return jnp.asarray(False)

    def _draw(self, stream: Stream, walkers: int) -> Any:
        return self._encode(jax.vmap(self.random_site)(stream.keys(walkers)))

    def _energies(self, positions: Any) -> Array:
        return jax.vmap(lambda site: jnp.asarray(self.energy(site), float))(positions)

    def _out_rates(self, positions: Any) -> Array:
        return jax.vmap(lambda site: jnp.asarray(self.out_rate(site), float))(positions)

    def _jump(
        self, stream: Stream, positions: Any, energies: Array, moving: Array
    ) -> tuple[Any, Array]:
        """Positions and energies after the `moving` walkers take one move each."""
        ends = jax.vmap(self.neighbour)(stream.keys(len(moving)), positions)
        ends = jax.tree.map(lambda end, start: end.astype(start.dtype), ends, positions)
        return select(moving, (ends, self._energies(ends)), (positions, energies))
