"""Variational inequalities."""

from functools import cached_property

from commonpoint.arrays import EPS, Array, norm
from commonpoint.calls import Guarded
from commonpoint.members.gauge import SHARE, Gauge, Sample, magnitude
from commonpoint.members.part import Part, Pull, Worst
from commonpoint.operators import Affine
from commonpoint.problem import VI
from commonpoint.space import Space

STEEPEST = 0.9  # step·‖A(x) − A(y)‖ / ‖x − y‖ beyond which a step is shortened


class Inequality(Part):
    """VI(A, K). `pull` evaluates A on K alone."""

    kind = "vi"

    def __init__(self, given: VI, space: Space) -> None:
        self.given, self.space = given, space
        if isinstance(given.operator, Affine):
            given.operator._check(space.shape)
        operator = Guarded(given.operator, "the operator", space.shape)
        self.functions = [operator]
        self.gauge = Gauge(operator, given.set._projector(space.shape, space.weights), space)
        self.latest: Sample | None = None  # only to measure slopes against

    @cached_property
    def lipschitz(self) -> float | None:
        """The constant, if it was given or can be computed."""
        if self.given.lipschitz is None and isinstance(self.given.operator, Affine):
            return self.given.operator._lipschitz(self.space.root)
        return self.given.lipschitz

    def pull(self, x: Array, length: float, step: float) -> Pull:
        """Tseng's step. Its vector lies in step·(A + N_K)(y), so monotonicity gives a cut at y."""
        return self._pull(x, length, step, project_again=False)

    def careful_pull(self, x: Array, length: float, step: float) -> Pull:
        """The extragradient step. Where A presses x against K, it has far fewer kinks."""
        return self._pull(x, length, step, project_again=True)

    def quick_pull(self, x: Array, length: float, step: float) -> Pull:
        """The projected gradient step: half the evaluations, and no proof of progress."""
        here = self.gauge.at_projection(x)
        step = step or self.gauge.find_step(here, length)
        if step * (slope := self.gauge.slope(here, self.latest or here)) > STEEPEST:
            step = SHARE / slope
        self.latest = here
        shift = step / SHARE * here.value
        vector = x - self.gauge.project(x - shift)
        noise = 2 * EPS * (norm(x) + norm(shift))
        return Pull(Worst(norm(vector), self.ref), vector, 0.0, noise, step)

    def _pull(self, x: Array, length: float, step: float, project_again: bool) -> Pull:
        here = self.gauge.at_projection(x)
        step = step or self.gauge.find_step(here, length)
        while True:
            there = self.gauge.at_projection(x - step * here.value) if step else here
            slope = self.gauge.slope(here, there)
            if step * slope <= STEEPEST:
                break
            step = max(SHARE / slope, step / 10)
        move = x - there.point
        vector = move - step * (here.value - there.value)
        depth = vector.dot(move)
        if project_again:
            z = self.gauge.project(x - step * there.value)
            depth = (x - z).dot(x - z) + vector.dot(z - there.point)
            vector = x - z
        worst = Worst(max(norm(move), norm(here.point - there.point) / SHARE), self.ref)
        force = step * magnitude(here.value)
        return Pull(worst, vector, max(depth, 0.0), 2 * EPS * (norm(x) + force), step, force)
