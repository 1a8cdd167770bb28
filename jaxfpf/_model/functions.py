"""The user's model functions: storing them, and checking what they return."""

import inspect
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array, Float

from . import captured


def accepts(f: Callable[..., Any], count: int) -> bool:
    try:
        signature = inspect.signature(f)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def function(f: Any, name: str, parameters: tuple[str, ...] = ("t", "x", "u")) -> Any:
    """`f` as a pytree: a module keeps its learnable arrays, and a plain function becomes static."""
    form = f"{name}({', '.join(parameters)})"
    if not callable(f):
        raise TypeError(f"`{name}` must be a function {form}, but got {type(f).__name__}.")
    if not accepts(f, len(parameters)):
        raise TypeError(f"`{name}` is called as {form}, so it must take all of these arguments.")
    return jax.tree_util.Partial(f) if jax.tree_util.all_leaves([f]) else f


def evaluate(f: Any, name: str, dtype: Any, *args: Any) -> Array:
    """f(*args) as an array, or `f` itself if it is a constant. The last argument is u."""
    if not callable(f):
        return jnp.asarray(f).astype(dtype)
    try:
        with captured.calling(f):
            value = f(*args)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            f"`{name}` cannot be compiled. Write it with jax.numpy in place of numpy and math, "
            "and with jnp.where in place of `if`."
        ) from error
    except Exception as error:
        if isinstance(error, TypeError) and args[-1] is None and "None" in str(error):
            raise TypeError(f"`{name}` seems to read u, but no `inputs` were given.") from error
        error.add_note(_describe_call(name, args))
        raise
    if value is None:
        raise TypeError(f"`{name}` returned None; it must return an array.")
    return jnp.asarray(value).astype(dtype)


def _describe_call(name: str, args: tuple[Any, ...]) -> str:
    *_, u = shapes = jax.tree.map(lambda leaf: f"shape {jnp.shape(leaf)}", args)
    names = ("t", "x", "u") if len(args) == 3 else ("t", "u")
    given = ", ".join(f"{n}: {shape}" for n, shape in zip(names, shapes, strict=True))
    hint = " For named inputs, pass a dict of columns." if isinstance(u, str) else ""
    return f"`{name}` was called as {name}({', '.join(names)}) with {given}.{hint}"


# What JAX does to a constant index before it uses it, in case it is negative.
_INDEX_ARITHMETIC: dict[str, Any] = {
    "lt": operator.lt,
    "add": operator.add,
    "select_n": lambda which, *cases: cases[int(which)],
}


def require_indices_in_range(f: Any, name: str, *args: Any) -> None:
    """JAX reads x[3] of a shorter x as its last entry, without a word."""
    known: dict[Any, Any] = {}
    for equation in jax.make_jaxpr(lambda: f(*args))().eqns:
        values = [a.val if isinstance(a, Literal) else known.get(a) for a in equation.invars]
        operation = equation.primitive.name
        if operation in _INDEX_ARITHMETIC and all(v is not None for v in values):
            known[equation.outvars[0]] = _INDEX_ARITHMETIC[operation](*map(np.asarray, values))
        elif operation == "dynamic_slice":
            array: Any = equation.invars[0].aval
            sizes, lengths = equation.params["slice_sizes"], array.shape
            for start, size, length in zip(values[1:], sizes, lengths, strict=True):
                if start is not None and not 0 <= int(start) <= length - size:
                    entry = int(start) - length * (int(start) < 0)
                    raise ValueError(
                        f"`{name}` reads entry {entry} of an array of length {length}. "
                        "Check it against the lengths of the prior's mean and of `inputs`."
                    )


def vector(
    f: Any, name: str, t: Any, x: Array, u: Any, size: int | None = None
) -> Float[Array, " n"]:
    """f(t, x, u) as a vector; a scalar counts as a vector of one."""
    value = jnp.atleast_1d(evaluate(f, name, x.dtype, t, x, u))
    if value.ndim > 1 or size not in (None, len(value)):
        wanted = "a scalar or a vector" if size is None else f"the state's shape {(size,)}"
        raise ValueError(f"`{name}` must return {wanted}, but it returned shape {value.shape}.")
    return value
