"""The choices open to `Portfolio`: which optimizers may work on which variables."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccactors.core.arrays import Indices
from ccactors.core.cycle import Situation
from ccactors.groupings.differential import pieces
from ccactors.optimizers.base import Optimizer
from ccactors.optimizers.cmaes import CMAES
from ccactors.optimizers.coordinate_scan import CoordinateScan
from ccactors.optimizers.coordinate_search import CoordinateSearch
from ccactors.optimizers.lbfgs import LBFGS

PIECE = 50
"""The most variables in one turn of an optimizer that moves them one at a time."""
WINDOW, LARGEST_UNCUT = 48, 128
"""A larger block also gets windows: runs of neighbouring variables that overlap by half."""


class Kind(NamedTuple):
    """An optimizer in one role."""

    name: str
    optimizer: Optimizer
    generations: int
    """In one turn."""
    opens: bool = False
    """Whether it gets a turn before any choosing begins."""


SCAN = Kind("scan", CoordinateScan(), 1, opens=True)
AXES = Kind("axes", CoordinateSearch(), 3, opens=True)
DESCENT = Kind("descent", LBFGS(), 8, opens=True)
WHOLE = Kind("whole", LBFGS(), 5, opens=True)
WINDOWS = Kind("window", LBFGS(), 10)
EVOLUTION = Kind("evolution", CMAES(), 20)


class Arm(NamedTuple):
    label: str
    kind: Kind
    variables: Indices


def arms(groups: Sequence[Indices], situation: Situation) -> list[Arm]:
    """Every arm, with the kinds that open first. Without a learnt structure, each group is a block."""
    free, structure = situation.free, situation.structure
    windows: list[Indices] = []
    if not (isinstance(structure, dict) and "learnt" in structure):
        blocks = list(groups)
    elif structure["learnt"]:
        blocks = [np.concatenate(pair) for pair in zip(structure["blocks"], structure["shared"], strict=True)]
        windows = _joined(structure["blocks"], structure["shared"], len(situation.lower))
    else:
        blocks, windows = [free], list(groups)
    for block in blocks:
        if len(block) > LARGEST_UNCUT:
            windows += map(np.concatenate, itertools.pairwise(pieces(block, WINDOW // 2)))
    blocks = [block for block in blocks if 1 < len(block) < len(free)]
    runs = pieces(_in_order(groups, situation), PIECE)
    roles = [
        (SCAN, runs),
        (AXES, runs),
        (DESCENT, blocks),
        (WHOLE, [free]),
        (WINDOWS, windows),
        (EVOLUTION, [*blocks, free]),
    ]
    return [Arm(f"{kind.name} {i}", kind, each) for kind, sets in roles for i, each in enumerate(sets)]


def _in_order(groups: Sequence[Indices], situation: Situation) -> Indices:
    """The free variables, in the same order every cycle, and group by group if the groups are learnt."""
    learnt = isinstance(situation.structure, dict) and situation.structure.get("learnt")
    return np.concatenate(groups) if learnt else situation.free


def _joined(blocks: Sequence[Indices], shared: Sequence[Indices], n: int) -> list[Indices]:
    """Each block that shares variables, together with the block that owns the first of them."""
    owner = np.empty(n, dtype=np.int64)
    for index, block in enumerate(blocks):
        owner[block] = index
    pairs = zip(blocks, shared, strict=True)
    return [np.concatenate([blocks[owner[overlap[0]]], block]) for block, overlap in pairs if len(overlap)]
