"""Moves of one variable at a time, made for all variables at once."""

import numpy as np

from ccactors.core.arrays import Floats, Indices
from ccactors.optimizers.routine import Steps

BATCH_ENTRIES = 2**17
"""The numbers in one batch, so that it stays in the processor's cache."""


def along_axes(x: Floats, moves: Floats, axes: Indices | None = None) -> Steps[Floats]:
    """For each entry `moves[..., i]`, the fitness of `x` with variable i, or `axes[i]`, alone set to it."""
    flat = moves.ravel()
    columns = np.arange(len(flat)) % len(x) if axes is None else axes
    fitness = np.empty(len(flat))
    size = max(BATCH_ENTRIES // len(x), 64)
    for first in range(0, len(flat), size):
        part = np.arange(first, min(first + size, len(flat)))
        trials = np.empty((len(part), len(x)))
        trials[:] = x
        trials[part - first, columns[part]] = flat[part]
        fitness[part] = yield trials
    return fitness.reshape(moves.shape)


def vertex(points: Floats, fitness: Floats) -> tuple[Floats, Floats]:
    """Where the parabola through each column's three points is lowest, or NaN, and its value there."""
    a, b, c = points
    left, right = (fitness[1] - fitness[0]) / (b - a), (fitness[2] - fitness[1]) / (c - b)
    curvature = (right - left) / (c - a)
    lowest = np.where(curvature > 0, a + (b - a) / 2 - left / (2 * curvature), np.nan)
    return lowest, fitness[1] - curvature * (lowest - b) ** 2


def combine(x: Floats, fun: float, moves: Floats, fitness: Floats) -> Steps[None]:
    """Try together the moves that did no harm alone; if they clash, the better half, quarter and so on."""
    useful = np.flatnonzero((fitness <= fun) & (moves != x))
    if not len(useful):
        return
    useful = useful[np.argsort(fitness[useful], kind="stable")]
    trials = np.tile(x, (len(useful).bit_length(), 1))
    for halvings, trial in enumerate(trials):
        chosen = useful[: len(useful) >> halvings]
        trial[chosen] = moves[chosen]
    (together,) = yield trials[:1]
    if len(trials) > 1 and not fun - together >= np.sum(fun - fitness[useful]) / 2:
        yield trials[1:]
