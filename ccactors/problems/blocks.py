"""Weighted sums of base functions on blocks of variables, as in CEC'2013.

Each place of a variable in a block is a slot. The rotated blocks' slots come first, then those of the one
unrotated block, which are loose. A point's state holds z for each slot, each rotated block's value and each
loose slot's terms. A trial starts from the state of its row and recomputes only what differs, so partial and
full evaluation agree to the last bit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccactors.core.arrays import Floats, Indices, frozen
from ccactors.core.context import Component, Context
from ccactors.core.jit import jit
from ccactors.core.kernel import Kernel
from ccactors.problems.base import NEVER, Reader
from ccactors.problems.benchmark import Benchmark
from ccactors.problems.lanes import WIDTH, fma, inline, load, spread, store
from ccactors.problems.transforms import ACKLEY, SCHWEFEL, SPHERE, coefficients, combine, transform

_TILE = 4 * WIDTH
_HEADER = 4


class Block(NamedTuple):
    base: int
    variables: Indices
    shift: Floats
    weight: float = 1.0
    rotation: Floats | None = None


def _padded(size: int) -> int:
    return -(-size // _TILE) * _TILE


@inline
def _rotate(data: Floats, matrix: int, state: Floats, start: int, size: int, out: Floats) -> None:
    """Multiply z by a matrix that is stored in tiles of rows, each tile column by column."""
    for row in range(0, size, _TILE):
        a = b = c = d = spread(0.0)
        for column in range(size):
            z, at = state[np.uint64(start + column)], matrix + row * size + column * _TILE
            a = fma(load(data, at, WIDTH), z, a)
            b = fma(load(data, at + WIDTH, WIDTH), z, b)
            c = fma(load(data, at + 2 * WIDTH, WIDTH), z, c)
            d = fma(load(data, at + 3 * WIDTH, WIDTH), z, d)
        store(out, row, WIDTH, a)
        store(out, row + WIDTH, WIDTH, b)
        store(out, row + 2 * WIDTH, WIDTH, c)
        store(out, row + 3 * WIDTH, WIDTH, d)


@jit
def _advance(
    trials: Floats, partners: Indices, out: Floats, states: Floats, data: Floats, index: Indices, keep: bool
) -> None:
    """Evaluate the trials. With `keep`, each trial's state replaces that of its row.

    `data` has each slot's shift, scale and asymmetry, the weights and the matrices. `index` has a header, then
    (first slot, end, matrix) for each rotated block, then (column of the trial, slot, block) for each slot
    that the trials set.
    """
    base, loose_base, blocks, slots = index[0], index[1], index[2], index[3]
    layout = index[_HEADER : _HEADER + 3 * blocks].reshape(blocks, 3)
    moves = index[_HEADER + 3 * blocks :].view(np.uint64).reshape(-1, 3)
    loose = slots - (layout[blocks - 1, 1] if blocks else 0)
    terms = blocks + loose  # from a loose slot's z to its term
    work = np.empty((4, slots + _TILE))
    queue, stale = np.empty(slots + 1, np.uint64), np.zeros(blocks + 1, np.bool_)
    state = np.empty(states.shape[1])
    for t in range(len(trials)):
        _copy(state, 0, states, partners[t] * len(state), len(state))
        queued = 0
        for k in range(len(moves)):
            slot, block = moves[k, 1], moves[k, 2]
            z = trials[t, moves[k, 0]] - data[slot]
            changed = z != state[slot]
            state[slot] = z
            if block < np.uint64(blocks):
                stale[block] |= changed
            else:
                queue[queued] = slot
                queued += changed
        value = 0.0
        for block in range(blocks):
            if stale[block]:
                stale[block] = False
                start, size = layout[block, 0], layout[block, 1] - layout[block, 0]
                _rotate(data, layout[block, 2], state, start, size, work)
                _copy(work, work.shape[1], data, slots + start, size)
                _copy(work, 2 * work.shape[1], data, 2 * slots + start, size)
                transform(base, work, size)
                state[slots + block] = data[3 * slots + block] * combine(
                    base, work, 0, 3 * work.shape[1], size
                )
            value += state[slots + block]
        for k in range(queued):
            slot = np.int64(queue[k])
            work[0, k], work[1, k], work[2, k] = state[slot], data[slots + slot], data[2 * slots + slot]
        transform(loose_base, work, queued)
        for k in range(queued):
            slot = np.int64(queue[k])
            state[slot + terms] = work[0, k]
            if loose_base == ACKLEY:
                state[slot + terms + loose] = work[3, k]
        if loose:
            value += combine(loose_base, state, slots + blocks, slots + terms, loose)
        out[t] = value
        if keep:
            _copy(states, partners[t] * len(state), state, 0, len(state))


@inline
def _copy(target: Floats, at: int, source: Floats, start: int, size: int) -> None:
    for k in range(0, size, WIDTH):
        store(target, at + k, size - k, load(source, start + k, size - k))


def _kernel(
    trials: Floats, partners: Indices, out: Floats, states: Floats, data: Floats, index: Indices
) -> int:
    _advance(trials, partners, out, states, data, index, np.bool_(False))
    return 1


def _tiles(rotation: Floats) -> Floats:
    size = len(rotation)
    rows = np.pad(rotation, ((0, _padded(size) - size), (0, 0)))
    return rows.reshape(-1, _TILE, size).transpose(0, 2, 1).ravel()


class Blocks(Benchmark):
    """Rotated blocks on one base, with one matrix for each size. The last block may be unrotated, of weight 1."""

    def __init__(self, name: str, limit: float, optimum: Floats | None, blocks: Sequence[Block]) -> None:
        coupled = [block for block in blocks if block.rotation is not None or block.base == SCHWEFEL]
        self._variables = np.concatenate([block.variables for block in blocks])
        groups = tuple(frozen(np.sort(block.variables)) for block in coupled)
        super().__init__(name, int(self._variables.max()) + 1, limit, optimum, groups)

        sizes = [len(block.variables) for block in blocks]
        scales, asymmetries = zip(*(coefficients(b.base, len(b.variables)) for b in blocks), strict=True)
        data = [*(b.shift for b in blocks), *scales, *asymmetries, np.array([b.weight for b in blocks])]
        matrices: dict[int, int] = {}
        layout, slots = [], 0
        for block, size in zip(blocks, sizes, strict=True):
            if block.rotation is not None:
                if size not in matrices:
                    matrices[size] = sum(map(len, data))
                    data.append(_tiles(block.rotation))
                layout.append((slots, slots + size, matrices[size]))
            slots += size
        loose, loose_base = (sizes[-1], blocks[-1].base) if len(layout) < len(blocks) else (0, SPHERE)
        self._data = np.concatenate(data)
        self._header = np.append([blocks[0].base, loose_base, len(layout), slots], np.array(layout, np.int64))
        self._owners = np.repeat(np.arange(len(blocks)), sizes)
        self._width = slots + len(layout) + loose * (2 if loose_base == ACKLEY else 1)

    def _index(self, variables: Indices) -> Indices:
        columns = np.full(len(self.bounds), -1)
        columns[variables] = np.arange(len(variables))
        slots = np.flatnonzero(columns[self._variables] >= 0)
        return np.append(
            self._header, np.array([columns[self._variables[slots]], slots, self._owners[slots]]).T
        )

    def _blank(self, m: int) -> Floats:
        """States from which every point differs everywhere."""
        return np.full((m, self._width), np.nan)

    def _kernel(self) -> Kernel:
        return Kernel(_kernel, self._blank(1), self._data, self._index(np.arange(len(self.bounds))))

    def reader(self) -> Reader:
        states, seen = self._blank(0), NEVER

        def read(context: Context, component: Component) -> Kernel:
            nonlocal states, seen
            changed, m = np.flatnonzero(context.stamps > seen), len(context.rows)
            if len(changed):
                states = states.copy() if len(states) else self._blank(m)  # earlier kernels keep theirs
                columns = context.rows.take(changed, axis=1)
                _advance(columns, np.arange(m), np.empty(m), states, self._data, self._index(changed), True)
            seen = context.version
            return Kernel(_kernel, states, self._data, self._index(component.variables))

        return read
