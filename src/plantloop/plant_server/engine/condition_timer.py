"""An on-delay timer for a condition."""

import math

from plantloop.core.expressions.expression import Expression
from plantloop.core.expressions.operations import Values
from plantloop.core.plan import Plan


class ConditionTimer:
    """Counts the samples in a row at which a condition is true or Bad.

    A Bad sample does not restart the count, or a loose wire could keep a delay from ever passing.

    Attributes:
        samples: That count.
        bad_samples: The number of the newest among them that are Bad.
    """

    def __init__(self, condition: Expression, delay: float, plan: Plan) -> None:
        self.samples = self.bad_samples = 0
        self._condition = condition
        self._delay = delay
        self._periods = plan.samples_in(delay)

    def update(self, values: Values) -> bool:
        """Take a sample, and return whether the count has lasted for the delay."""
        if value := self._condition.evaluate(values):  # NaN counts as true
            self.samples += 1
            self.bad_samples = self.bad_samples + 1 if math.isnan(value) else 0
            return self.samples > self._periods
        self.samples = self.bad_samples = 0
        return False

    def restart(self) -> None:
        """Forget the samples so far."""
        self.samples = self.bad_samples = 0

    def describe(self, values: Values) -> str:
        """Return the condition and its present values, for a message."""
        text = self._condition.with_values(values)
        if math.isnan(self._condition.evaluate(values) or 0):
            return f"cannot tell whether {text}"
        return f"{text}, for {self._delay:g} s" if self._delay and self.samples else text
