"""Going through a program one equation at a time, with something kept beside each value."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import PyTree


class Noted(NamedTuple):
    value: PyTree
    note: PyTree = None


Rule: TypeAlias = Callable[[JaxprEqn, list[Noted]], list[Noted]]


def interpret(
    jaxpr: Jaxpr, consts: Sequence[PyTree], operands: Sequence[Noted], rule: Rule
) -> list[Noted]:
    """The results, with `rule` in place of each equation. It enters `jit`, but no loop."""
    known = dict(
        zip((*jaxpr.constvars, *jaxpr.invars), (*map(Noted, consts), *operands), strict=True)
    )

    def read(atom: PyTree) -> Noted:
        return Noted(atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        given = [read(atom) for atom in equation.invars]
        if equation.primitive.name in ("jit", "pjit"):
            inner = equation.params["jaxpr"]
            found = interpret(inner.jaxpr, inner.consts, given, rule)
        else:
            found = rule(equation, given)
        known.update(zip(equation.outvars, found, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def apply(equation: JaxprEqn, values: Sequence[PyTree], **changes: object) -> list[PyTree]:
    """The equation's own results, with `changes` to its parameters."""
    params = equation.primitive.get_bind_params(equation.params | changes)
    found = equation.primitive.bind(*values, **params)
    return list(found) if equation.primitive.multiple_results else [found]


def unchanged(equation: JaxprEqn, given: list[Noted]) -> list[Noted]:
    return [Noted(value) for value in apply(equation, [each.value for each in given])]


REARRANGING = frozenset(
    {
        "broadcast_in_dim",
        "concatenate",
        "copy",
        "copy_p",
        "pad",
        "reshape",
        "rev",
        "slice",
        "split",
        "squeeze",
        "stack",
        "tile",
        "transpose",
        "unstack",
    }
)
"""Primitives whose results are entries of their operands."""
