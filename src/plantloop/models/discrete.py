"""A linear difference equation, stepped one sample at a time."""

from collections import deque
from collections.abc import Iterable
from operator import mul


class DiscreteFilter:
    """denominator(z⁻¹)·output(t) = numerator(z⁻¹)·input(t), starting from rest.

    Both polynomials are in rising powers of z⁻¹, and the denominator does not start with 0.
    """

    def __init__(self, numerator: Iterable[float], denominator: Iterable[float]) -> None:
        first, *rest = map(float, denominator)
        self._forward = [float(coefficient) / first for coefficient in numerator]
        self._backward = [coefficient / first for coefficient in rest]
        self._inputs: deque[float] = deque(maxlen=len(self._forward))
        self._outputs: deque[float] = deque(maxlen=len(self._backward))

    def reset(self) -> None:
        """Return to rest."""
        self._inputs.clear()
        self._outputs.clear()

    def step(self, value: float) -> float:
        """Take input(t), and return output(t)."""
        self._inputs.appendleft(value)
        output: float = sum(map(mul, self._forward, self._inputs))
        output -= sum(map(mul, self._backward, self._outputs))
        self._outputs.appendleft(output)
        return output
