"""Multiparametric quadratic programming, by enumeration of active sets.

The minimiser of a strictly convex QP is piecewise affine in a parameter that enters its gradient
and bounds linearly (Bemporad, Morari, Dua and Pistikopoulos, Automatica 38, 2002). Each piece, a
critical region, is the polyhedron on which one set of constraints is active. Trying every set
needs no step from region to region and so misses none, but it suits small problems only.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from plantloop.core.arrays import Array

MAX_ACTIVE_SETS = 10_000

_TOLERANCE = 1e-9
_MIN_RADIUS = 1e-6  # a region whose inscribed ball is no larger counts as having no interior


@dataclass(frozen=True)
class ParametricQp:
    """Minimise ½·zᵀ·H·z + (F·θ)ᵀ·z over z, subject to G·z ≤ w + S·θ.

    Attributes:
        hessian: H, shape (n, n), symmetric and positive definite.
        gradient: F, shape (n, p).
        constraints: G, shape (m, n), with at least one row.
        bounds: w, shape (m,), finite.
        bound_gain: S, shape (m, p).
    """

    hessian: Array
    gradient: Array
    constraints: Array
    bounds: Array
    bound_gain: Array


@dataclass(frozen=True)
class CriticalRegion:
    """The polyhedron ``normals·θ ≤ offsets``, on which the minimiser is ``gain·θ + bias``.

    Attributes:
        active: The rows of G that hold with equality.
        normals: Shape (m, p). Row i keeps constraint i satisfied or, if that is active, its
            multiplier from being negative. A row has length 1, or 0 if θ plays no part in it.
        offsets: Shape (m,).
        gain: Shape (n, p).
        bias: Shape (n,).
    """

    active: tuple[int, ...]
    normals: Array
    offsets: Array
    gain: Array
    bias: Array


class ExplicitSolution:
    """A table of critical regions."""

    def __init__(self, regions: Sequence[CriticalRegion]) -> None:
        self.regions = tuple(regions)
        self._normals = np.array([region.normals for region in regions])
        self._offsets = np.array([region.offsets for region in regions])

    def locate(self, parameter: Array) -> CriticalRegion | None:
        """Return the region that holds θ, or None if θ is infeasible or not in the table."""
        outside = (self._normals @ parameter - self._offsets).max(axis=1)
        nearest = outside.argmin()
        # The tolerance covers any region that was too thin to keep.
        return self.regions[nearest] if outside[nearest] <= 2 * _MIN_RADIUS else None


def solve_parametric(problem: ParametricQp, low: Array, high: Array) -> ExplicitSolution:
    """Return every critical region that has an interior within the box ``low ≤ θ ≤ high``.

    The regions are not cut to the box: each is valid over its whole extent.

    Raises:
        ValueError: H is not positive definite, there are over MAX_ACTIVE_SETS sets to try, or
            the QP is infeasible throughout the box.
    """
    if np.linalg.eigvalsh(problem.hessian)[0] <= 0:
        raise ValueError("the Hessian must be positive definite")
    found = (_region(problem, active) for active in _independent_sets(problem.constraints))
    candidates = [region for region in found if region is not None]
    radii = _inscribed_radii(candidates, low, high) if candidates else ()
    regions = [each for each, radius in zip(candidates, radii, strict=True) if radius > _MIN_RADIUS]
    if not regions:
        raise ValueError("the problem is infeasible for every parameter in the box")
    return ExplicitSolution(regions)


def _independent_sets(constraints: Array) -> Iterator[tuple[int, ...]]:
    """Yield each set of linearly independent rows. A dependent set is never extended."""
    lengths = np.linalg.norm(constraints, axis=1, keepdims=True)
    # Each set comes with every row's component orthogonal to the set's span.
    normals = constraints / np.where(lengths, lengths, 1)
    pending: list[tuple[tuple[int, ...], Array]] = [((), normals)]
    for active, remainders in pending:
        if len(pending) > MAX_ACTIVE_SETS:
            raise ValueError(f"there are over {MAX_ACTIVE_SETS} active sets to try")
        yield active
        left = np.linalg.norm(remainders, axis=1)
        for row in range(active[-1] + 1 if active else 0, len(constraints)):
            if left[row] > _TOLERANCE:
                unit = remainders[row] / left[row]
                pending.append(((*active, row), remainders - np.outer(remainders @ unit, unit)))


def _region(problem: ParametricQp, active: tuple[int, ...]) -> CriticalRegion | None:
    """Solve the optimality conditions of one active set; None if no θ can meet them.

    An affine function of θ is held as a matrix whose last column is the constant.
    """
    size = len(problem.hessian)
    rows = list(active)
    gradient = np.column_stack((problem.gradient, np.zeros(size)))
    bounds = np.column_stack((problem.bound_gain, problem.bounds))
    conditions = np.zeros((size + len(rows), size + len(rows)))
    conditions[:size, :size] = problem.hessian
    conditions[size:, :size] = problem.constraints[rows]
    conditions[:size, size:] = problem.constraints[rows].T
    solved = np.linalg.solve(conditions, np.vstack((-gradient, bounds[rows]))).astype(np.float64)
    minimiser, multipliers = np.split(solved, [size])

    not_positive = problem.constraints @ minimiser - bounds
    not_positive[rows] = -multipliers
    normals = not_positive[:, :-1]
    offsets = -not_positive[:, -1]
    lengths = np.linalg.norm(normals, axis=1)
    constant = lengths < _TOLERANCE
    if (offsets[constant] < -_TOLERANCE).any():
        return None
    normals[constant] = 0
    offsets[constant] = 1
    lengths[constant] = 1
    return CriticalRegion(
        active, normals / lengths[:, None], offsets / lengths, minimiser[:, :-1], minimiser[:, -1]
    )


def _inscribed_radii(regions: Sequence[CriticalRegion], low: Array, high: Array) -> Array:
    """Return the radius of the largest ball in each region and the box; negative if it is empty.

    The linear programs are independent, and are solved as one because each call has a fixed cost.
    """
    from scipy.optimize import linprog
    from scipy.sparse import bsr_array

    size = len(low)
    count = len(regions)
    box = np.vstack((np.eye(size), -np.eye(size)))
    normals = np.array([np.vstack((region.normals, box)) for region in regions])
    offsets = np.concatenate([part for region in regions for part in (region.offsets, high, -low)])
    blocks = np.concatenate((normals, np.linalg.norm(normals, axis=2, keepdims=True)), axis=2)
    # linprog takes a sparse matrix, though its type stubs do not say so.
    diagonal: Any = bsr_array((blocks, np.arange(count), np.arange(count + 1)))
    cost = np.tile([0.0] * size + [-1.0], count)  # for each region a centre, then a radius
    result = linprog(cost, diagonal, offsets, bounds=(None, None), options={"presolve": False})
    if result.x is None:
        raise ValueError(f"the regions could not be measured: {result.message}")
    return np.asarray(result.x[size :: size + 1])
