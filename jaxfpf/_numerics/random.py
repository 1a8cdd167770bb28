"""Random numbers addressed by row and purpose, so that no key is split inside a time loop.

The generator is JAX's own, Threefry-2x32, written as plain arithmetic: that fuses with its
consumer, where JAX's primitive is a separate loop on CPU. Both precisions get the same bits.
"""

import enum
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, UInt32

from .fusion import hold
from .special import normal_quantile


class Purpose(enum.IntEnum):
    PRIOR = 0
    PROCESS = 1
    SENSOR = 2
    RESAMPLE = 3
    JITTER = 4


def key_words(key: Any, salt: int) -> UInt32[Array, "2"]:
    """Two words drawn from a JAX key. Different salts make one key safe for different jobs."""
    typed = isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    raw = isinstance(key, Array | np.ndarray) and key.dtype == np.uint32 and key.shape == (2,)
    if not (raw or (typed and key.shape == ())):
        raise TypeError(f"`key` must be one JAX key, such as jax.random.key(0), but got {key!r}.")
    return jax.random.bits(jax.random.fold_in(key, salt), (2,), jnp.uint32)


def threefry(key: tuple[Array, Array], x: Array, y: Array) -> tuple[Array, Array]:
    schedule = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    x, y = x + key[0], y + key[1]
    for i in range(5):
        for turn in ((13, 15, 26, 6), (17, 29, 16, 24))[i % 2]:
            x = x + y
            y = ((y << turn) | (y >> (32 - turn))) ^ x
        x, y = x + schedule[(i + 1) % 3], y + schedule[(i + 2) % 3] + np.uint32(i + 1)
    return x, y


class Stream(eqx.Module):
    """The random numbers of one row."""

    words: UInt32[Array, "2"]
    row: Int[Array, ""]

    def _symmetric(self, purpose: Purpose, size: int, piece: Any) -> Array:
        """Uniform on the open interval (−1, 1), to 23 bits."""
        offset = jnp.asarray(piece * 8 + int(purpose)).astype(jnp.uint32)
        counter = lax.iota(jnp.uint32, size)
        key = self.words[0], self.words[1] + offset
        bits = threefry(key, counter, self.row.astype(jnp.uint32))[0] >> 9
        return hold((bits.astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-22 - 1)

    def uniform(self, purpose: Purpose, dtype: Any) -> Array:
        return (self._symmetric(purpose, 1, 0)[0].astype(dtype) + 1) / 2

    def normal(self, purpose: Purpose, shape: tuple[int, ...], dtype: Any) -> Array:
        return self.normal_pair(purpose, shape, dtype, 0)[0]

    def normal_pair(
        self, purpose: Purpose, shape: tuple[int, ...], dtype: Any, piece: Any
    ) -> tuple[Array, Array]:
        """Standard normals, and uniforms of mean 0 and variance 1 from their last 8 bits."""
        uniform = self._symmetric(purpose, math.prod(shape), piece).astype(dtype)
        fine = uniform * 2.0**14
        second = 12**0.5 * (fine - jnp.floor(fine) - 0.5)
        first = hold(normal_quantile(uniform))
        return first.reshape(shape), second.reshape(shape)
