"""Integration over one sample for equations that are stiff, have kinks or jumps, or move fast.

The work is done by scipy's solvers. This module gives them tolerances that do not depend on the
states' units, and gets them past the places at which they stall.
"""

import math
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import ODEintWarning, Radau, odeint

from plantloop.core.errors import DivergenceError
from plantloop.models.runge_kutta import Derivatives, runge_kutta

Vector = NDArray[np.float64]
Rates = Callable[[float, Vector], Vector]

MAX_STEPS = 100_000
"""The solvers' steps in one sample, beyond those that ``max_step`` asks for."""

_RELATIVE_TOLERANCE = 1e-10
_ABSOLUTE_TOLERANCE = 1e-12  # of a state's size
_MAX_OVERESTIMATE = 1e4  # of a state's size; a pass that assumed more is repeated
_MIN_SIZE = 1e-100
_MAX_SIZE = 1e250
_UNDERFLOW = 1e-150  # a state below it is zero
_SIZE_FLOORS = (1e-12, 1.0, 1e12)
_MAX_PASSES = 10
_MAX_FAILURES = 12
_MIN_STEPS = 32  # in a sample, so that a pulse which the Runge-Kutta steps met is met again
_MIN_STEP = 1e-14  # of the time that a solver has covered; below it, the solver has stalled
_MAX_STALLED_TURNS = 20
_MIN_PROGRESS = 1e-6  # of a sample, in so many turns
_JUMP_STEP = 1e-12  # of a sample
_MAX_JUMP_MOVEMENT = 1e-8  # of a state's size
_SWITCHING_STEPS = 2000
_SWITCHING_TOLERANCE = 1e-3


def integrate_adaptively(
    derivatives: Derivatives, time: float, state: Sequence[float], seconds: float, max_step: float
) -> list[float]:
    """Return the state ``seconds`` after ``time``, or raise DivergenceError."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"scipy\.")
        warnings.simplefilter("ignore", ODEintWarning)
        try:
            problem = _SampleProblem(derivatives, time, np.array(state, float), seconds, max_step)
            return [float(value) for value in problem.solve()]
        except ArithmeticError as error:
            raise _no_solution() from error


def _no_solution() -> DivergenceError:
    return DivergenceError("its equations have no finite solution")


class _SolverTurn(NamedTuple):
    """The result of one solver's turn: the time covered, the state then, and the last step."""

    seconds: float
    state: Vector
    last_step: float


def _lsoda(
    rates: Rates, state: Vector, seconds: float, steps: int, max_step: float, tolerances: Vector
) -> _SolverTurn:
    # Not the class LSODA, which in scipy 1.17 never frees its work arrays.
    options: dict[str, Any] = {"rtol": _RELATIVE_TOLERANCE, "atol": tolerances}
    options |= {"tcrit": [seconds], "hmax": max_step, "mxstep": steps}
    path, report = odeint(rates, state, [0.0, seconds], tfirst=True, full_output=True, **options)
    reached = float(report["tcur"][0])
    if not 0 < reached <= 2 * seconds:  # it refused to start
        return _SolverTurn(0.0, state, max_step)
    if np.isnan(path[1]).any():  # its Jacobian divides by a share of a state that has underflowed
        raise FloatingPointError("a state is not a number")
    return _SolverTurn(reached, path[1], float(report["hu"][0]))


def _radau(
    rates: Rates, state: Vector, seconds: float, steps: int, max_step: float, tolerances: Vector
) -> _SolverTurn:
    options: dict[str, Any] = {"rtol": _RELATIVE_TOLERANCE, "atol": tolerances}
    solver = Radau(rates, 0.0, state, seconds, max_step, **options)
    for _ in range(steps):
        solver.step()
        if solver.status != "running":
            break
    last_step = None if solver.status == "failed" else solver.step_size
    return _SolverTurn(solver.t, solver.y, last_step or 0.0)


# LSODA is the faster by far. But started on a stiff model's slow solution it may never notice the
# stiffness, and take tiny steps. So the two take turns, each for so many steps.
_TURNS = ((_lsoda, 1000), (_radau, 40))


class _SampleProblem:
    """The initial-value problem of one sample. Times count from the sample's start."""

    def __init__(
        self, derivatives: Derivatives, time: float, start: Vector, seconds: float, max_step: float
    ) -> None:
        self._derivatives = derivatives
        self._time = time
        self._start = start
        self._seconds = seconds
        self._max_step = min(max_step, seconds / _MIN_STEPS)

    def solve(self) -> Vector:
        """Return the state at the end.

        The absolute tolerances need the size that each state will have in this sample. So sizes
        are assumed, and the pass is repeated if one turns out to be much smaller.
        """
        sizes = np.maximum(abs(self._start), self._seconds * abs(self._rates(0, self._start)))
        sizes[sizes <= _MIN_SIZE] = 1.0
        end, peaks, sizes = self._first_pass(sizes)
        for _ in range(_MAX_PASSES):
            peaks = np.where(peaks > 0, np.maximum(peaks, _MIN_SIZE), sizes)
            if (sizes <= _MAX_OVERESTIMATE * peaks).all():
                break
            sizes = peaks
            end, peaks = self._one_pass(sizes)
        return end

    def _first_pass(self, sizes: Vector) -> tuple[Vector, Vector, Vector]:
        """Return the result of a pass that gets through, and the sizes that it assumed.

        A state that has all but vanished may start anew at a kink. Its tolerance is then below
        the rounding of what drives it, and only a larger size gets the solver past.
        """
        try:
            return *self._one_pass(sizes), sizes
        except DivergenceError:
            for floor in _SIZE_FLOORS:
                if sizes.min() < floor:
                    larger = np.maximum(sizes, floor)
                    with suppress(DivergenceError, ArithmeticError, ValueError):
                        return *self._one_pass(larger), larger
            raise

    def _one_pass(self, sizes: Vector) -> tuple[Vector, Vector]:
        """Return the state at the end, and each state's largest magnitude between the turns."""
        now = 0.0
        state = self._start
        peaks = abs(state)
        failures = 0
        longest = self._max_step
        progress: deque[float] = deque(maxlen=_MAX_STALLED_TURNS)
        steps_left = MAX_STEPS + self._seconds / self._max_step
        for solver, steps in cycle(_TURNS):
            tolerances = _ABSOLUTE_TOLERANCE * sizes + self._rounding(now, state)
            try:
                # Each solver counts its time from 0, where floats resolve the shortest steps.
                rates = partial(self._rates_after, now)
                turn = solver(rates, state, self._seconds - now, steps, longest, tolerances)
            except (ArithmeticError, ValueError):
                # A trial point can leave the domain of exp or log while the solution does not.
                failures += 1
                if failures > _MAX_FAILURES:
                    raise
                longest /= 10
                continue
            longest = min(self._max_step, 2 * longest)
            now += turn.seconds
            state = np.where(abs(turn.state) < _UNDERFLOW, 0.0, turn.state)
            peaks = np.maximum(peaks, abs(state))
            if not peaks.max() < _MAX_SIZE:
                raise _no_solution()
            if now >= self._seconds * (1 - _JUMP_STEP):
                return state, peaks
            if turn.seconds < self._seconds / _MIN_STEPS and (end := self._slide(now, state)):
                return np.array(end), np.maximum(peaks, np.abs(end))
            if turn.last_step <= _MIN_STEP * turn.seconds:
                now, state = self._over_jump(now, state, np.maximum(sizes, peaks))
            progress.append(turn.seconds)
            if len(progress) == progress.maxlen and sum(progress) < _MIN_PROGRESS * self._seconds:
                raise DivergenceError(f"{_no_solution()}, or a switch that must be smoothed")
            steps_left -= steps
            if steps_left < 0:
                break
        raise DivergenceError(
            f"its equations need more than {MAX_STEPS:,} steps in one sample; "
            "smooth any switch in them, or set max_step for a fast oscillation"
        )

    def _rates_after(self, origin: float, since: float, state: Vector) -> Vector:
        return self._rates(origin + since, state)

    def _rates(self, since: float, state: Vector) -> Vector:
        rates = self._derivatives(self._time + since, state.tolist())
        if not math.isfinite(math.fsum(rates)):
            raise FloatingPointError("a rate is not finite")
        return np.array(rates, float).reshape(len(state))

    def _rounding(self, now: float, state: Vector) -> Vector:
        """Return how far rounding in the equations can move each state in a sample.

        A state that is driven by a difference of equal terms, as a speed at rest, holds nothing
        else, and no solver could follow it. The rates are compared over a few neighbouring
        floats. The largest change is left out, since it may be a true jump.
        """
        shares = 1e-15 * np.arange(8)[:, np.newaxis] * np.linspace(0.5, 1, len(state))
        try:
            rates = [self._rates(now, near) for near in state * (1 - shares)]
        except (ArithmeticError, ValueError):  # the state is at the edge of its domain
            return np.zeros_like(state)
        changes = np.sort(abs(np.diff(rates, axis=0)), axis=0)
        return np.asarray(self._seconds * changes[-2])

    def _over_jump(self, now: float, state: Vector, sizes: Vector) -> tuple[float, Vector]:
        """Take one tiny Euler step, over a jump in the rates that floats cannot locate closer."""
        step = _JUMP_STEP * self._seconds
        change = step * self._rates(now, state)
        # At a pole the solver stalls too, but there even this step moves a state.
        if not (abs(change) <= _MAX_JUMP_MOVEMENT * sizes).all():
            raise _no_solution()
        return now + step, state + change

    def _slide(self, now: float, state: Vector) -> list[float] | None:
        """Return the end of the sample if the state slides along a switch, or else None.

        With dry friction or an on-off rule the rates jump at every step, however short. Equal
        steps then give the mean of the two sides, with an error in proportion to their length.
        """
        left = self._seconds - now
        reach = left / _SWITCHING_STEPS * self._rates(now, state)
        try:
            near, far = (
                self._rates(now, state + offset) - self._rates(now, state - offset)
                for offset in (reach, 2 * reach)
            )
            # Over twice the distance a smooth rate changes twice as much, a pole's half as much,
            # and a jump's the same.
            if not (abs(far - near) < 0.1 * abs(near)).any():
                return None
            span = self._time + now, state.tolist(), left
            coarse, fine = (
                np.array(runge_kutta(self._derivatives, *span, steps)[0])
                for steps in (_SWITCHING_STEPS // 2, _SWITCHING_STEPS)
            )
        except (ArithmeticError, ValueError):
            return None
        allowed = _SWITCHING_TOLERANCE * (abs(fine) + abs(state) + left * abs(near))
        agree = np.isfinite(fine).all() and (abs(fine - coarse) <= allowed).all()
        return list(fine) if agree else None
