"""A value that a model function reads from outside is never stale, and nothing else recompiles."""

import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfpf as fpf
from jaxfpf._model import captured

RATE = 1.0
SETTINGS = {"rate": 1.0, "note": 0}
TABLE = np.ones(3)
FRAME = pd.DataFrame({"rate": [1.0], "name": ["a"]})
SPACE = types.SimpleNamespace(rate=1.0)


def helper(x):
    return RATE * x


compiled_helper = jax.jit(helper)


class Module(eqx.Module):
    inner: object = None

    def scale(self, x):
        return RATE * x

    def __call__(self, t, x, u):
        return self.scale(x)


class Tracker:
    def __init__(self):
        self.rate, self.state = 1.0, 0

    def scale(self, x):
        return self.rate * x

    def drift(self, t, x, u):
        return self.scale(x)

    def update(self):
        self.state += 1


TRACKER = Tracker()


@pytest.fixture
def cleared(monkeypatch):
    """Other tests share compiled programs, so most here only count the clearings."""
    calls = []
    monkeypatch.setattr(jax, "clear_caches", lambda: calls.append(1))
    return calls


def test_a_sweep_over_a_variable_gives_each_values_result():
    def step(t, x, u):
        return rate * x

    model = fpf.Model(fpf.Gaussian(1, 1), fpf.Transition(step, 0), fpf.DiscreteSensor(step, 1))
    for rate in (0.5, 3.0):
        before, after = fpf.simulate(model, [0, 1], key=jax.random.key(0)).xs[:, 0]
        assert after == pytest.approx(rate * before)


@pytest.mark.parametrize(
    "f, owner, name",
    [
        (lambda t, x, u: jnp.sin(RATE * x), globals(), "RATE"),
        (lambda t, x, u: [helper(v) for v in x], globals(), "RATE"),
        (lambda t, x, u: compiled_helper(x), globals(), "RATE"),
        (lambda t, x, u: helper(x), globals(), "helper"),
        (Module(), globals(), "RATE"),
        (Module([lambda x: SETTINGS["rate"] * x]), SETTINGS, "rate"),
        (lambda t, x, u: SETTINGS["rate"] * x, SETTINGS, "rate"),
        (lambda t, x, u: SPACE.rate * x, vars(SPACE), "rate"),
        (lambda t, x, u: TABLE[1] * x, TABLE, 1),
        (lambda t, x, u: FRAME.rate[0] * x, FRAME.loc, (0, "rate")),
        (TRACKER.drift, vars(TRACKER), "rate"),
    ],
)
def test_a_change_is_noticed_once(f, owner, name, cleared):
    captured.refresh(f)
    cleared.clear()
    SETTINGS["note"] += 1
    TRACKER.update()
    captured.refresh(f)
    assert not cleared
    before, owner[name] = owner[name], 2.0
    try:
        captured.refresh(f)
        captured.refresh(f)
    finally:
        owner[name] = before
    assert len(cleared) == 1


def test_a_function_may_count_its_own_calls(cleared):
    calls = []

    def step(t, x, u):
        calls.append(t)
        return x

    model = fpf.Model(fpf.Gaussian(1, 1), fpf.Transition(step, 0), fpf.DiscreteSensor(step, 1))
    for _ in range(3):
        calls.clear()
        fpf.simulate(model, [0, 1], key=jax.random.key(0))
    assert not cleared and not calls
