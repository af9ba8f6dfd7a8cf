"""The choices open to `Portfolio`: which optimizers may work on which variables."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccactors.core.arrays import Indices
from ccactors.groupings.differential import Structure, pieces
from ccactors.optimizers.base import Optimizer
from ccactors.optimizers.cmaes import CMAES
from ccactors.optimizers.coordinate_scan import CoordinateScan
from ccactors.optimizers.coordinate_search import CoordinateSearch
from ccactors.optimizers.lbfgs import LBFGS

PIECE = 50
"""The most variables in one turn of an optimizer that moves them one at a time."""
WINDOW, LARGEST_UNCUT = 48, 128
"""A larger block also gets windows: runs of neighbouring variables that overlap by half."""


class Role(NamedTuple):
    """An optimizer with one kind of work."""

    name: str
    optimizer: Optimizer
    generations: int
    """In one turn."""
    favour: float
    """Multiplies its gains. An optimizer that learns as it goes is worth more than its latest gain."""
    opens: bool = False
    """Whether it gets a turn before any choosing begins."""


SCAN = Role("scan", CoordinateScan(), 1, favour=2, opens=True)
AXES = Role("axes", CoordinateSearch(), 2, favour=1, opens=True)
DESCENT = Role("descent", LBFGS(), 8, favour=4, opens=True)
WHOLE = Role("whole", LBFGS(), 6, favour=2)
WINDOWS = Role("window", LBFGS(), 10, favour=2)
EVOLUTION = Role("evolution", CMAES(), 20, favour=3)


class Arm(NamedTuple):
    label: str
    role: Role
    variables: Indices


def arms(structure: Structure, groups: Sequence[Indices], free: Indices) -> list[Arm]:
    """Every arm, with the roles that open first. The last is evolution of all the free variables."""
    if structure["learnt"]:
        pairs = zip(structure["blocks"], structure["shared"], strict=True)
        blocks, windows = [np.concatenate(pair) for pair in pairs], _joined(structure, int(free.max()) + 1)
        runs = pieces(np.concatenate(groups), PIECE)
    else:  # the groups are random
        blocks, windows, runs = [free], list(groups) if len(groups) > 1 else [], pieces(free, PIECE)
    for block in blocks:
        if len(block) > LARGEST_UNCUT:
            windows += map(np.concatenate, itertools.pairwise(pieces(block, WINDOW // 2)))
    parts = [block for block in blocks if len(block) < len(free)]
    wholes = [free] if len(parts) == len(blocks) else []
    if blocks and len(structure["separable"]) > 1:
        # Rounding hides the interactions of variables that matter little.
        wholes.append(structure["separable"])
    work = [
        (SCAN, runs),
        (AXES, runs),
        (DESCENT, blocks),
        (WINDOWS, windows),
        (WHOLE, wholes),
        (EVOLUTION, [*parts, free]),
    ]
    return [Arm(f"{role.name} {i}", role, each) for role, sets in work for i, each in enumerate(sets)]


def _joined(structure: Structure, n: int) -> list[Indices]:
    """Each block that shares variables, together with the block that owns the first of them."""
    blocks, owner = structure["blocks"], np.empty(n, dtype=np.int64)
    for index, block in enumerate(blocks):
        owner[block] = index
    pairs = zip(blocks, structure["shared"], strict=True)
    return [np.concatenate([blocks[owner[shared[0]]], block]) for block, shared in pairs if len(shared)]
