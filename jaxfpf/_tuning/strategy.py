"""Which search suits a problem, and when it is done. Each returns the arrays left unsettled."""

import numpy as np
import optax

from . import coordinate_search, quasi_newton
from .descent import Descent, by_sign
from .history import History
from .landscape import Score

_CHECKS = 8
_OWN_OPTIMIZER_STEPS = 30

# Short rounds finish an easy problem soon, and a narrow valley needs long ones.
_ROUNDS = (12, 12, 24, 24, 48, 48, 48)


def take_steps(
    history: History, optimizer: optax.GradientTransformation | None, steps: int
) -> tuple[str, ...]:
    descent = Descent(history, optimizer)
    descent.run(steps, {-(-steps * k // _CHECKS) for k in range(1, _CHECKS + 1)})
    return descent.unsettled()


def try_optimizer(history: History, optimizer: optax.GradientTransformation) -> tuple[str, ...]:
    """The user's optimiser may have a schedule, so it cannot be restarted; its end is checked."""
    unsettled = take_steps(history, optimizer, _OWN_OPTIMIZER_STEPS)
    trial = History(history.landscape, lambda loss: None)
    trial.check(history.best)
    coordinate_search.go_on(trial, history.checks[0])
    coordinate_search.sweep(trial, linear=True)
    return _moved(trial, history.best) if trial.beats(trial.best, history.best) else unsettled


def converge(history: History) -> tuple[str, ...]:
    landscape = history.landscape
    if landscape.exact:
        if not quasi_newton.minimise(history):
            return tuple(landscape.parameters.constraints)
        if quasi_newton.is_smooth_minimum(history):
            return ()
    elif np.all(landscape.paces == 1):
        if not landscape.objective.is_likelihood and landscape.has_gradient():
            return () if by_sign(history) else tuple(landscape.parameters.constraints)
        if len(landscape.paces) == 1:
            coordinate_search.search_line(history)
            return ()
    return _in_rounds(history)


def _in_rounds(history: History) -> tuple[str, ...]:
    """Descend again and again, until a round ends as well as it began and no better."""
    descent, rate = Descent(history, None), 1.0
    coordinate_search.sweep(history)
    for steps in _ROUNDS:
        before, skipped = history.best, history.skipped
        descent.run(steps, {*range(steps, 0, -6)}, rate)
        last = history.checks[len(history.losses)]
        if history.skipped - skipped == steps:
            break
        coordinate_search.go_on(history, before)
        if history.beats(history.best, before):
            coordinate_search.sweep(history)
        elif history.beats(history.best, last):
            rate /= 4
        elif not coordinate_search.escape(history):
            return ()
    return _moved(history, before) or tuple(history.landscape.parameters.constraints)


def _moved(history: History, since: Score) -> tuple[str, ...]:
    ways = history.landscape.named(history.best.point - since.point)
    return tuple(name for name, way in ways.items() if np.any(way))
