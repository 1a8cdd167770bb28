"""Splitting a program into s = predictor(x), and a curve whose j-th result reads only sⱼ.

A log-density usually has this form, with s a location, a log rate or a logit. The search goes back
from the result through operations that keep components apart, and notes each value through which
all dependence on x passes.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxprs_in_params
from jaxtyping import Array, Float, Int, PyTree

from .affine import is_affine
from .interpreter import Noted, apply, interpret
from .program import Program, equations, mark_of

# These map the whole line into a parameter's range, so their argument is nearer a Gaussian.
_LINKS = frozenset({"exp", "exp2", "expm1", "logistic", "erf", "erfc", "tanh", "max", "min"})
_ELEMENTWISE = _LINKS | frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil
    clamp convert_element_type copy cos cosh digamma div eq erf_inv floor ge gt igamma igammac
    integer_pow is_finite le lgamma log log1p lt mul ne neg not or pow regularized_incomplete_beta
    rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan xor""".split()  # noqa: SIM905
)
_SHARED = -1
"""In place of the components' axis, for a value that all components read."""


class _Node(NamedTuple):
    """A value. Those that are computed alike have one number, which is their place in a list."""

    equation: JaxprEqn | None
    operands: tuple[int | None, ...]
    shape: tuple[int, ...]
    reads: frozenset[str]


class Bottleneck(NamedTuple):
    jaxpr: ClosedJaxpr
    size: int
    numbers: list[list[int]]
    """Of each equation's results, in the order of evaluation."""
    place: int
    shape: tuple[int, ...]
    axes: dict[int, int]
    """For the bottleneck and all that follows it, the axis that numbers the components."""
    parameters: dict[int, list[int | None]]
    """For the same values, that axis in each operand that does not depend on x, if it has one."""
    affine: bool = False
    """Whether the predictor is A x + b."""

    def predictor(self, operands: Sequence[PyTree]) -> Float[Array, " m"]:
        seen, numbers = dict(enumerate(operands)), iter(self.numbers)

        def rule(equation: JaxprEqn, given: list[Noted]) -> list[Noted]:
            found = apply(equation, [each.value for each in given])
            seen.update(zip(next(numbers), found, strict=True))
            return list(map(Noted, found))

        interpret(self.jaxpr.jaxpr, self.jaxpr.consts, list(map(Noted, operands)), rule)
        return jnp.broadcast_to(seen[self.place].ravel(), self.size)

    def curve(
        self, operands: Sequence[PyTree], s: Float[Array, " m"], only: Int[Array, ""] | None = None
    ) -> Float[Array, " m"]:
        """The result with s at the bottleneck. A shared value is held once for each component.

        With `only`, every component takes the parameters of that one, so the result is that
        component's curve at m points.
        """
        numbers, m = iter(self.numbers), len(s)

        def noted(number: int, value: PyTree) -> Noted:
            shared = self.axes.get(number) == _SHARED
            if number == self.place:
                value = s.reshape((m,) * shared + self.shape).astype(value.dtype)
            return Noted(value, shared or None)

        def rule(equation: JaxprEqn, given: list[Noted]) -> list[Noted]:
            own, values = next(numbers), [each.value for each in given]
            axis = next((self.axes[k] for k in own if k in self.axes), None)
            if only is not None and own and own[0] in self.parameters:
                pairs = zip(values, self.parameters[own[0]], strict=True)
                values = [v if k is None else _repeated(v, only, k) for v, k in pairs]
            if not any(each.note for each in given):
                found = apply(equation, values)
            elif axis is None:
                found = apply(equation, [v[0] if shared else v for v, shared in given])
            elif axis == _SHARED:
                found = jax.vmap(
                    lambda *values: apply(equation, values), [0 if x.note else None for x in given]
                )(*values)
            else:
                shape = _shape(equation.outvars[0])
                along = [m if k == axis else 1 for k in range(len(shape))]
                pairs = zip(values, (each.note for each in given), strict=True)
                values = [v.reshape(along) if shared else v for v, shared in pairs]
                spreads = equation.primitive.name == "broadcast_in_dim"
                found = [jnp.broadcast_to(values[0], shape)] if spreads else apply(equation, values)
            return [noted(k, value) for k, value in zip(own, found, strict=True)]

        start = list(itertools.starmap(noted, enumerate(operands)))
        return interpret(self.jaxpr.jaxpr, self.jaxpr.consts, start, rule)[0].value.reshape(m)


def _repeated(value: Array, index: Int[Array, ""], axis: int) -> Array:
    return jnp.broadcast_to(lax.dynamic_index_in_dim(value, index, axis), value.shape)


@functools.lru_cache(256)
def bottleneck(program: Program, state: int, reading: int) -> Bottleneck | None:
    """The last one that does not read `reading`, or the one before a link; both are places.

    Its operands are the program's constants, and then its own.

    If the result is affine in that last one, the value is the log-density itself, as it is when the
    data come from elsewhere than `reading`. It is then far from Gaussian, and so may be any value
    on the way to it. Only one that is affine in the state will do.
    """
    count = len(program.jaxpr.constvars)
    forms: list[PyTree] = [atom.aval for atom in (*program.jaxpr.constvars, *program.jaxpr.invars)]
    shapes = [jax.ShapeDtypeStruct(form.shape, form.dtype) for form in forms]
    jaxpr = jax.make_jaxpr(lambda *x: program(x[:count], x[count:]))(*shapes)
    candidates = (
        list(_search(jaxpr, count + state, count + reading)) if program.results.ndim else []
    )
    if not candidates:
        return None

    def noting_affine(split: Bottleneck) -> Bottleneck:
        predictor = jax.make_jaxpr(lambda *x: split.predictor(x))(*shapes).jaxpr
        return split._replace(affine=is_affine(predictor, -1, count + state))

    last = candidates[0][0]
    s = jax.ShapeDtypeStruct((last.size,), shapes[count + state].dtype)
    curve = jax.make_jaxpr(lambda s, *x: last.curve(x, s))(s, *shapes).jaxpr
    if not is_affine(curve, -1, 0):
        return noting_affine([split for split, linked in candidates if linked][-1])
    return next((each for split, _ in candidates if (each := noting_affine(split)).affine), None)


def _search(jaxpr: ClosedJaxpr, state: int, reading: int) -> Iterator[tuple[Bottleneck, bool]]:
    """Each bottleneck from the last to the first, and whether it is the last or before a link."""
    nodes, numbers, result = _graph(jaxpr, {state: "x", reading: "y"})
    m, linked = _shape(jaxpr.jaxpr.outvars[0])[0], True
    if result is None or "x" not in nodes[result].reads:
        return
    axes, pending = {result: 0 if m > 1 else _SHARED}, {result}
    while True:
        last = max(pending)
        node, axis = nodes[last], axes[last]
        fits = math.prod(node.shape) == (1 if axis == _SHARED else m) and node.reads == {"x"}
        if pending == {last} and fits and _is_float(node):
            after = {k: _parameter_axes(nodes, k, axes[k], m) for k in axes if k != last}
            yield Bottleneck(jaxpr, m, numbers, last, node.shape, dict(axes), after), linked
            linked = False
        if node.equation is None:
            return
        pending.remove(last)
        linked |= bool(_LINKS & _names(node.equation))
        for k in node.operands:
            if k is not None and "x" in nodes[k].reads:
                own = _axis_before(node, axis, nodes[k].shape, m)
                if own is None or axes.setdefault(k, own) != own:
                    return
                pending.add(k)


def _parameter_axes(nodes: list[_Node], number: int, axis: int, m: int) -> list[int | None]:
    """The components' axis in each operand that has one and does not depend on x."""
    axes = (
        None
        if k is None or "x" in nodes[k].reads
        else _axis_before(nodes[number], axis, nodes[k].shape, m)
        for k in nodes[number].operands
    )
    return [None if own == _SHARED else own for own in axes]


def _graph(
    program: ClosedJaxpr, names: dict[int, str]
) -> tuple[list[_Node], list[list[int]], int | None]:
    """The values, the numbers of each equation's results, and that of the program's."""
    nodes = [
        _Node(None, (), _shape(atom), frozenset([names[k]] if k in names else []))
        for k, atom in enumerate(program.jaxpr.invars)
    ]
    known: dict[object, list[int]] = {}
    numbers: list[list[int]] = []

    def rule(equation: JaxprEqn, given: list[Noted]) -> list[Noted]:
        operands = tuple(each.note for each in given)
        spelled = [each.value if each.note is None else f"#{each.note}" for each in given]
        key = mark_of([equation.primitive.name, sorted(equation.params.items()), spelled])
        if key not in known:
            reads = frozenset[str]().union(*(nodes[k].reads for k in operands if k is not None))
            known[key] = [len(nodes) + k for k in range(len(equation.outvars))]
            nodes.extend(_Node(equation, operands, _shape(v), reads) for v in equation.outvars)
        numbers.append(known[key])
        return [Noted(None, k) for k in known[key]]

    consts = [f"constant {k}" for k in range(len(program.jaxpr.constvars))]
    operands = [Noted(None, k) for k in range(len(nodes))]
    return nodes, numbers, interpret(program.jaxpr, consts, operands, rule)[0].note


def _axis_before(node: _Node, axis: int, shape: tuple[int, ...], m: int) -> int | None:
    """The components' axis in an operand of this shape; None if the operation may mix them."""
    assert node.equation is not None
    name, params = node.equation.primitive.name, node.equation.params
    if len(node.equation.outvars) > 1:
        return None
    if axis == _SHARED:
        return _SHARED
    if math.prod(shape) == 1:
        return _SHARED if name in _ELEMENTWISE or name == "broadcast_in_dim" else None
    found: list[int] = []
    if name in _ELEMENTWISE or (name.startswith("custom_") and _is_elementwise(node.equation)):
        found = [axis] if len(shape) == len(node.shape) else []
    elif name == "broadcast_in_dim":
        found = [k for k, to in enumerate(params["broadcast_dimensions"]) if to == axis]
    elif name in ("reduce_sum", "reduce_max", "reduce_and", "reduce_or"):
        found = [[k for k in range(len(shape)) if k not in params["axes"]][axis]]
    elif name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        before = math.prod(node.shape[:axis])
        found = [k for k in range(len(shape)) if math.prod(shape[:k]) == before]
    elif name == "concatenate" and params["dimension"] != axis:
        found = [axis]
    elif name == "stack" and params["axis"] != axis:
        found = [axis - (params["axis"] < axis)]
    elif name == "transpose":
        found = [params["permutation"][axis]]
    return next((k for k in found if shape[k] == m), None)


def _inner(equation: JaxprEqn) -> list[JaxprEqn]:
    return [each for inner in jaxprs_in_params(equation.params) for each in equations(inner)]


def _names(equation: JaxprEqn) -> set[str]:
    return {each.primitive.name for each in (equation, *_inner(equation))}


def _is_elementwise(call: JaxprEqn) -> bool:
    def keeps_apart(each: JaxprEqn) -> bool:
        if each.primitive.name == "broadcast_in_dim":
            return not _shape(each.invars[0])
        return each.primitive.name in _ELEMENTWISE | {"jit", "custom_jvp_call"}

    return all(map(keeps_apart, _inner(call)))


def _shape(atom: PyTree) -> tuple[int, ...]:
    return atom.aval.shape


def _is_float(node: _Node) -> bool:
    atom: PyTree = node.equation and node.equation.outvars[0]
    return atom is None or bool(jnp.issubdtype(atom.aval.dtype, jnp.floating))
