"""The constrained ILC update, with a linear time-varying model fitted anew after each batch.

After N. Gupta, R. De, H. Kodamana and S. Bhartiya, ACS Omega (2022), doi 10.1021/acsomega.2c04255,
equations 14 to 26. A batch has N intervals; input i is the mean over interval i, and output i is
read at its end.
"""

import numpy as np

from plantloop.core.arrays import Array

_ITERATIONS_PER_INTERVAL = 100


def fit_sensitivity(inputs: Array, outputs: Array, simulated: int, forgetting: float) -> Array:
    """Return G, lower triangular with shape (N, N): output i's change per unit of input j.

    Row i is the least-squares fit, over all records l and with k the newest, of::

        Y_l(i) - Y_k(i) = Σ_(j ≤ i) G(i,j)·(U_l(j) - U_k(j)) + c_i·z_l

    with each equation multiplied by forgetting^(k - l), and z_l = 1 for a simulated record. The
    paper has no c_i. Its fit mistakes the model's mismatch for an effect of the input, and stalls.

    Args:
        inputs: U, shape (records, N), oldest first.
        outputs: Y, shape (records, N).
        simulated: The number of records, at the start, that come from the nominal model.
        forgetting: Above 0, and at most 1.
    """
    records, count = inputs.shape
    weights = forgetting ** np.arange(records - 1, -1, -1.0)[:, None]
    offset = np.arange(records) < simulated
    regressors = weights * np.column_stack((offset, inputs - inputs[-1]))
    targets = weights * (outputs - outputs[-1])
    sensitivity = np.zeros((count, count))
    for row in range(count):
        fit = np.linalg.lstsq(regressors[:, : row + 2], targets[:, row])[0]
        sensitivity[row, : row + 1] = fit[1:]
    return sensitivity


def best_step(
    sensitivity: Array,
    error: Array,
    output_weights: Array,
    step_weight: float,
    lowest: Array,
    highest: Array,
) -> Array:
    """Return the Δ within its bounds that minimises (e - G·Δ)ᵀ·Q·(e - G·Δ) + R·ΔᵀΔ.

    Args:
        sensitivity: G, shape (N, N).
        error: e, the reference minus the output, shape (N,).
        output_weights: The diagonal of Q, shape (N,).
        step_weight: R, above 0.
        lowest: The lower bounds on Δ, shape (N,).
        highest: The upper bounds, which may equal the lower.
    """
    from scipy.optimize import lsq_linear

    # Divided by R: the cost is otherwise so small that the solver's tolerance accepts anything.
    scale = np.sqrt(output_weights / step_weight)
    matrix = np.vstack((scale[:, None] * sensitivity, np.eye(len(error))))
    free = lowest < highest
    step = np.where(free, 0.0, lowest)
    if free.any():
        target = np.concatenate((scale * error, np.zeros(len(error)))) - matrix @ step
        bounds = (lowest[free], highest[free])
        limit = _ITERATIONS_PER_INTERVAL * len(error)
        step[free] = lsq_linear(matrix[:, free], target, bounds, method="bvls", max_iter=limit).x
    return step
