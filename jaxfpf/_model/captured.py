"""Noticing that a value which a model function reads from outside itself has changed.

JAX compiles such a value in, and would go on using the old one. In a notebook that is any global.
"""

import contextlib
import dis
import functools
import itertools
import numbers
import sys
import types
import weakref
from collections import ChainMap
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._numerics.arguments import is_pandas

# The search stops at this depth, after this many values, and at arrays of this size.
_DEPTH, _MOST, _ENTRIES = 10, 2000, 100_000
_LIBRARIES = {"jax", "jaxlib", "jaxfpf", "equinox", "numpy", "scipy", "pandas", "jaxtyping"}
# Standard modules whose objects hold a user's settings.
_HOLDERS = {"types", "argparse"}
_OWN = object()
"""Marks what the function itself changes when called, such as a counter."""

_seen: weakref.WeakKeyDictionary[Any, dict[str, Any]] = weakref.WeakKeyDictionary()


def refresh(f: Any) -> None:
    """Drop JAX's compiled programs if what `f` reads is no longer what it was."""
    changed = False
    for root in _roots(f):
        known = _record(root)
        for name, value in _reads(root).items():
            if known.setdefault(name, value) is not _OWN and known[name] != value:
                known[name], changed = value, True
    if changed:
        jax.clear_caches()


@contextlib.contextmanager
def calling(f: Any) -> Iterator[None]:
    """Learn which of the values that `f` reads are its own to change."""
    before = [(root, _reads(root)) for root in _roots(f)]
    try:
        yield
    finally:
        for root, then in before:
            changed = (name for name, now in _reads(root).items() if then.get(name) != now)
            _record(root).update(dict.fromkeys(changed, _OWN))


def _roots(f: Any) -> Iterator[Any]:
    """The code that JAX knows `f` by. A module's arrays are arguments, and never stale."""
    if isinstance(f, eqx.Module):
        yield type(f)
        for part in jax.tree.leaves(vars(f), is_leaf=callable):
            yield from _roots(part)
    elif callable(f):
        yield f.func if isinstance(f, jax.tree_util.Partial) else f


def _record(root: Any) -> dict[str, Any]:
    try:
        return _seen.setdefault(root, {})
    except TypeError:
        return {}


def _reads(root: Any) -> dict[str, Any]:
    """A mark for each value that this code names, which changes when the value does."""
    names = {"__call__"}
    # A method that is reached late may name more fields of an object that was passed early.
    while True:
        count = len(names)
        found = dict(itertools.islice(_walk(root, "", names, set()), _MOST))
        if len(names) == count:
            return found


def _walk(value: Any, path: str, names: set[str], visited: set[int]) -> Iterator[tuple[str, Any]]:
    parts = _parts(value, names)
    if parts is None:
        yield path, _mark(value)
    elif id(value) not in visited and path.count("/") < _DEPTH:
        visited.add(id(value))
        yield path, getattr(value, "__code__", len(parts))
        for name, part in parts.items():
            yield from _walk(part, f"{path}/{name}", names, visited)


def _parts(value: Any, names: set[str]) -> dict[Any, Any] | None:
    """What a container, or a user's function or object, refers to; None for anything else."""
    if isinstance(value, list | tuple):
        return dict(enumerate(value[:_MOST]))
    if isinstance(value, dict):
        return {key: value[key] for key in sorted(names) if key in value} or value
    if isinstance(value, types.MethodType):
        return {"method": value.__func__, "self": value.__self__}
    if isinstance(value, functools.partial):
        return {"function": value.func, "arguments": value.args, **value.keywords}
    if isinstance(value, types.FunctionType) and not _in_library(value.__globals__.get("__name__")):
        outside, mentioned = _names(value.__code__)
        names |= mentioned
        found = {name: value.__globals__.get(name) for name in sorted(outside)}
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):
                found[name] = cell.cell_contents
        return found
    fields = getattr(value, "__dict__", None)
    if fields is None:
        return None
    if "__wrapped__" in fields:
        return {"wrapped": fields["__wrapped__"]}
    owner = value if isinstance(value, type) else type(value)
    if _in_library(value.__name__ if isinstance(value, types.ModuleType) else owner.__module__):
        return None
    fields = ChainMap(fields, *map(vars, owner.__mro__[:-1]))  # type: ignore[arg-type]
    return {name: fields[name] for name in sorted(names) if name in fields}


def _in_library(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    return package in _LIBRARIES or (package in sys.stdlib_module_names and package not in _HOLDERS)


@functools.lru_cache(1024)
def _names(code: types.CodeType) -> tuple[set[str], set[str]]:
    """The globals that `code` reads; and all the attributes and strings that it mentions."""
    outside = {i.argval for i in dis.get_instructions(code) if i.opname == "LOAD_GLOBAL"}
    mentioned = {*code.co_names, *(c for c in code.co_consts if isinstance(c, str))}
    for inner in (_names(c) for c in code.co_consts if isinstance(c, types.CodeType)):
        outside, mentioned = outside | inner[0], mentioned | inner[1]
    return outside, mentioned


def _mark(value: Any) -> Any:
    if isinstance(value, numbers.Number | str | None):
        return repr(value)
    if is_pandas(value) and value.size <= _ENTRIES:
        # Columns of mixed types would make new objects, and so new bytes, each time.
        with contextlib.suppress(TypeError):
            value = np.asarray(sys.modules["pandas"].util.hash_pandas_object(value))
    if isinstance(value, np.ndarray) and value.size <= _ENTRIES:
        return value.shape, hash(value.tobytes())
    return id(value)
