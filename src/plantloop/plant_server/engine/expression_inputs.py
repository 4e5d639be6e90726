"""The values that expressions read: columns, windows over them, and computed measurements."""

import math
from collections import defaultdict
from collections.abc import Mapping

from plantloop.core.expressions.windows import SampleWindow
from plantloop.core.plan import Plan


class ExpressionInputs:
    """Keeps the windows and filters, and computes the computed measurements.

    Attributes:
        values: By name, NaN where Bad. A window that has not filled is absent, and so is a computed
            measurement that waits for one.
        columns: The columns that ``update`` must be given.
    """

    def __init__(self, plan: Plan) -> None:
        self.values: dict[str, float] = {}
        names = {name for each in plan.expressions for name in each.names}
        names.update(guard.measurement for guard in plan.runaways)
        self.columns = sorted(names - {each.tag for each in plan.computed})
        self._plan = plan
        self._filtered: dict[str, float] = {}
        self._windows: dict[str, dict[str, SampleWindow]] = {}
        self.restart()

    def restart(self) -> None:
        """Empty the windows and filters, as the readings so far say nothing of those to come."""
        plan = self._plan
        self._filtered.clear()
        self._windows = defaultdict(dict)
        for key in {key for each in plan.expressions for key in each.windows}:
            self._windows[key.name][key.label] = SampleWindow(key, plan.sample_time)

    def update(self, columns: Mapping[str, float], is_sample: bool) -> None:
        """Take the present values. Only those of a sample go into the windows and filters."""
        self.values = values = dict(columns)
        for name, value in columns.items():
            if name in self._windows:
                self._update_windows(name, value, is_sample)
        for each in self._plan.computed:
            result = each.expression.evaluate(values)
            if result is None:
                continue
            if each.filter and not math.isnan(result):
                result = self._filter(each.tag, result, each.filter, is_sample)
            values[each.tag] = result
            if each.tag in self._windows:
                self._update_windows(each.tag, result, is_sample)

    def _update_windows(self, name: str, value: float, is_sample: bool) -> None:
        for label, window in self._windows[name].items():
            if is_sample:
                window.add(value)
            if window.value is not None:
                self.values[label] = window.value

    def _filter(self, tag: str, value: float, time_constant: float, is_sample: bool) -> float:
        """Return y(k) = a·y(k-1) + (1 - a)·x(k), with a = exp(-Ts/τ), from y = x at the start."""
        earlier = self._filtered.get(tag, value)
        filtered = earlier - math.expm1(-self._plan.sample_time / time_constant) * (value - earlier)
        if not math.isfinite(filtered):
            return math.nan
        if is_sample:
            self._filtered[tag] = filtered
        return filtered
