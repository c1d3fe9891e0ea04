"""Finding a root of a monotone, piecewise smooth map from its values alone."""

import math

from commonpoint.arrays import Array, norm
from commonpoint.methods.anderson import Anderson
import os

P = lambda k, d: float(os.environ.get(k, d))
MEM, JUMP, RESET = int(P("MEM", 200)), P("JUMP", 2), P("RESET", 2)


class RootFinder:
    def __init__(self, size: int) -> None:
        self.anderson = Anderson(size, max(2, min(size, MEM, 20_000_000 // size)))
        self.steepness = 1.0

    def begin(self, epsilon: float) -> None:
        self.x = self.g = None
        self.radius = math.inf
        self.forget()

    def forget(self) -> None:
        self.anderson.forget()

    def accepts(self, x: Array, g: Array) -> bool:
        size = norm(g)
        if self.x is not None:
            move, change = x - self.x, g - self.g
            length = norm(move)
            if length:
                self.steepness = max(1.0, 0.9 * self.steepness, norm(change) / length)
            plain = not self.anderson.count
            if size > RESET * self.expected and not plain:
                self.anderson.forget()
            self.anderson.learn(move, change)
            if size > JUMP * self.size and not plain:
                self.radius = length / 4
                return False
            self.radius = max(self.radius, 4 * length)
        self.x, self.g, self.size = x, g, size
        return True

    def propose(self, length: float) -> Array:
        step, self.expected = self.anderson.step(self.g, 1 / self.steepness)
        limit = max(min(self.radius, 2 * length), self.size / self.steepness)
        if (size := norm(step)) > limit:
            step *= limit / size
            self.expected += (1 - limit / size) * self.size
        return self.x + step
