"""Fisher scoring, for a likelihood that a random filter estimates.

It needs no derivative, and its steps depend neither on the parameters' units nor on their
correlations.
"""

import numpy as np

from .coordinate_search import sweep
from .history import History
from .landscape import Point
from .survey import Survey, row_terms, survey

MOST_STEPS = 120

# The log-likelihood that noise may cost the mean of a round's points.
_PRECISION = 0.2


def maximise(history: History) -> bool:
    """Whether it came to a round that gained nothing, and to a walk that did not either."""
    sweep(history)
    search, last_step = _Search(history), len(history.losses) + MOST_STEPS
    while len(history.losses) < last_step:
        before = history.best
        if search.run_round(last_step) and not history.beats(history.best, before):
            sweep(history)
            if not history.beats(history.best, before):
                return True
            search = _Search(history)
    return False


class _Search:
    def __init__(self, history: History):
        self.history, self.landscape = history, history.landscape
        self.point, self.axes = history.best.point, np.diag(self.landscape.paces)
        self.rate, self.move = 1.0, 0 * self.point

    def run_round(self, last_step: int) -> bool:
        """Steps until their mean has averaged out the noise, and whether there were enough."""
        history, points, needed = self.history, list[Point](), 1.0
        with history.checking_on_interrupt(lambda: self.point):
            while len(points) < needed and len(history.losses) < last_step:
                found = self.step()
                points.append(self.point)
                lost = len(self.point) * found.noise / (2 * found.reach) ** 2
                # Far from the maximum the noise is large, and hides a few steps' gain.
                needed = max(4 * min(found.reach, 4), lost / _PRECISION)
            mean, last = map(self.landscape.score, (np.mean(points, 0), self.point))
        history.check(last if history.beats(last, mean) else mean)
        return len(points) >= needed

    def step(self) -> Survey:
        number = len(self.landscape.held_out) + 2 * len(self.history.losses)
        found = survey(self.landscape, self.point, self.axes, number)
        newton = found.newton_step()
        # Steps that agree lengthen, and those that noise turns about shorten.
        self.rate *= np.exp(_cosine(np.linalg.solve(self.axes, self.move), newton))
        self.rate = min(self.rate, 2 / max(np.sqrt(np.mean(newton**2)), 1e-9))
        self._go(self.axes @ newton * self.rate, found, number + 1)
        self.axes = found.next_axes(self.axes)
        return found

    def _go(self, step: Point, found: Survey, number: int) -> None:
        """Take the step, unless fresh runs show that another move is clearly better."""
        moves = np.array([step, 3 * step, step / 3, found.best_probe, 0 * step])
        totals = row_terms(self.landscape, self.point + moves, number).sum(1)
        margins = 2.5 * found.noise**0.5 * (np.arange(len(moves)) == 0)
        choice = -1 if np.isnan(totals).all() else int(np.nanargmax(totals + margins))
        self.rate *= [1, 3, 1 / 3, 1, 1 / 5][choice]
        self.point, self.move = self.point + moves[choice], moves[choice]
        self.history.add_step(-totals[-1] / self.landscape.rows)


def _cosine(a: Point, b: Point) -> float:
    return float(a @ b / max(np.linalg.norm(a) * np.linalg.norm(b), 1e-300))
