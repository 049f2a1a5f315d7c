"""Bit strings held 32 bits to a word, so that respawn copies few bytes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ssmc_jax.pytrees import Pytree, static

WORD = 32
_PLACES = np.arange(WORD, dtype=np.uint32)


def words_for(length: int) -> int:
    return -(-length // WORD)


class PackedBits(Pytree):
    """Bit i of a string is bit `i % 32` of `words[..., i // 32]`. Bits past `length` are 0."""

    words: Array
    length: int = static()

    @staticmethod
    def pack(bits: Any) -> "PackedBits":
        *batch, length = bits.shape
        if length < WORD:
            word = jnp.sum(bits.astype(jnp.uint32) << _PLACES[:length], axis=-1, dtype=jnp.uint32)
            return PackedBits(word[..., None], length)
        padding = [(0, 0)] * len(batch) + [(0, -length % WORD)]
        grouped = jnp.pad(bits.astype(jnp.uint32), padding).reshape(*batch, -1, WORD)
        return PackedBits(jnp.sum(grouped << _PLACES, axis=-1, dtype=jnp.uint32), length)

    @staticmethod
    def trimmed(words: Array, length: int) -> "PackedBits":
        """From words whose bits past `length` may hold anything."""
        mask = np.full(words.shape[-1], 0xFFFFFFFF, np.uint32)
        mask[-1] >>= np.uint32(-length % WORD)
        return PackedBits(words & mask, length)

    def unpack(self) -> Array:
        bits = ((self.words[..., None] >> _PLACES) & 1).astype(jnp.int8)
        return bits.reshape(*self.words.shape[:-1], -1)[..., : self.length]


def sites_of(positions: Any) -> Any:
    """Positions as users see them: packed strings become arrays of 0 and 1."""

    def is_packed(node: Any) -> bool:
        return isinstance(node, PackedBits)

    return jax.tree.map(
        lambda node: node.unpack() if is_packed(node) else node, positions, is_leaf=is_packed
    )


def bits_at(words: Array, index: Array) -> Array:
    """The bits of one string at the given places, as unsigned 0 and 1."""
    index = index.astype(jnp.uint32)
    if len(words) <= 8:  # a chain of selects vectorises; a gather does not
        word = words[0]
        for place in range(1, len(words)):
            word = jnp.where(index >= WORD * place, words[place], word)
    else:
        word = words.at[index >> 5].get(mode="promise_in_bounds")
    return (word >> (index & 31)) & 1
