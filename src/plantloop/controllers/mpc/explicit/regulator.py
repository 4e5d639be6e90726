"""The constrained linear-quadratic regulator, as a QP whose parameter is the state."""

import numpy as np

from plantloop.controllers.solvers.mpqp import ParametricQp
from plantloop.core.arrays import Array


def discretise(dynamics: Array, input_gain: Array, sample_time: float) -> tuple[Array, Array]:
    """Return A and B of x(t+1) = A·x(t) + B·v(t), for x' = dynamics·x + input_gain·v with v held.

    The shapes are (n, n) and (n, m), before and after.
    """
    from scipy.linalg import expm

    states, inputs = input_gain.shape
    joined = np.block([[dynamics, input_gain], [np.zeros((inputs, states + inputs))]])
    held = np.asarray(expm(joined * sample_time), dtype=np.float64)[:states]
    return held[:, :states], held[:, states:]


def regulator_problem(
    transition: Array,
    input_gain: Array,
    state_weights: Array,
    input_weights: Array,
    horizon: int,
    limits: tuple[Array, Array],
) -> ParametricQp:
    """Return the QP in the inputs V = (v_0, ..., v_(N-1)), with the state x_0 as its parameter.

    It minimises Σ_(t<N) (x_tᵀ·Q·x_t + v_tᵀ·R·v_t) + x_Nᵀ·P·x_N, where P solves the discrete
    Riccati equation. Away from the limits, the first input is thus that of the infinite horizon.

    Args:
        transition: A, shape (n, n).
        input_gain: B, shape (n, m).
        state_weights: Q, shape (n, n).
        input_weights: R, shape (m, m).
        horizon: N.
        limits: The lowest and the highest v, each of shape (m,). The rows of the constraints are
            all the upper limits, then all the lower.
    """
    from scipy.linalg import solve_discrete_are

    states, inputs = input_gain.shape
    size = horizon * inputs
    terminal = solve_discrete_are(transition, input_gain, state_weights, input_weights)
    hessian: Array = np.kron(np.eye(horizon), input_weights).astype(float)
    gradient = np.zeros((size, states))
    from_state = np.eye(states)
    from_inputs = np.zeros((states, size))
    for step in range(horizon):
        from_state = transition @ from_state
        from_inputs = transition @ from_inputs
        from_inputs[:, step * inputs : (step + 1) * inputs] = input_gain
        weighted = from_inputs.T @ (terminal if step == horizon - 1 else state_weights)
        hessian += weighted @ from_inputs
        gradient += weighted @ from_state
    return ParametricQp(
        hessian=hessian + hessian.T,
        gradient=2 * gradient,
        constraints=np.vstack((np.eye(size), -np.eye(size))),
        bounds=np.concatenate((np.tile(limits[1], horizon), -np.tile(limits[0], horizon))),
        bound_gain=np.zeros((2 * size, states)),
    )
