"""Integer arithmetic that does not overflow on its way to a float.

Without float64, JAX narrows a column of whole numbers to 32 bits, and u**3 then wraps around where
NumPy's would not. Each such integer is followed by a float, which takes over if they part.
"""

import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import PyTree

from .interpreter import REARRANGING, Noted, apply

_GROWING = {
    "mul",
    "integer_pow",
    "square",
    "add",
    "sub",
    "reduce_sum",
    "reduce_prod",
    "dot_general",
}
_PASSING = REARRANGING | {"neg", "abs", "max", "min", "div", "select_n", "cumsum"}
_COMPARING = {"lt", "le", "gt", "ge"}


def is_narrow(form: PyTree) -> bool:
    return bool(jnp.issubdtype(form.dtype, jnp.signedinteger)) and form.dtype.itemsize <= 4


def may_overflow(equation: JaxprEqn) -> bool:
    return equation.primitive.name in _GROWING and is_narrow(equation.outvars[0].aval)


def without_overflow(equation: JaxprEqn, given: list[Noted]) -> list[Noted]:
    name, found = equation.primitive.name, apply(equation, [each.value for each in given])
    followed = any(each.note is not None for each in given)
    if not (followed or may_overflow(equation)):
        return [Noted(value) for value in found]
    floats = [_as_float(each) for each in given]
    if name == "convert_element_type" and jnp.issubdtype(found[0].dtype, jnp.floating):
        return [Noted(jnp.where(_wrapped(given[0]), floats[0], found[0]).astype(found[0].dtype))]
    if name == "convert_element_type" and is_narrow(found[0]):
        return [Noted(found[0], floats[0])]
    if name in _COMPARING:
        wrapped = _wrapped(given[0]) | _wrapped(given[1])
        return [Noted(jnp.where(wrapped, apply(equation, floats)[0], found[0]))]
    if name in _GROWING | _PASSING and is_narrow(found[0]):
        floats[0] = given[0].value if name == "select_n" else floats[0]
        kind = {"preferred_element_type": None} if name == "dot_general" else {}
        return list(map(Noted, found, apply(equation, floats, **kind)))
    return [Noted(value) for value in found]


def _as_float(each: Noted) -> PyTree:
    return jnp.asarray(each.value, jnp.float32) if each.note is None else each.note


def _wrapped(each: Noted) -> PyTree:
    value = jnp.asarray(each.value)
    return jnp.abs(_as_float(each) - value) > 2.0 ** (8 * value.dtype.itemsize - 1)
