"""Recursive differential grouping, after Sun, Li, Ernst and Omidvar (2019)."""

import itertools
from collections.abc import Generator, Iterable, Sequence
from typing import TypeAlias, TypedDict, TypeVar

import attrs
import numpy as np
from numpy.typing import NDArray

from ccactors.core.arrays import Floats, Indices
from ccactors.core.checks import real, whole
from ccactors.core.cycle import Situation
from ccactors.groupings.base import Survey

Returned = TypeVar("Returned")
Probes: TypeAlias = Generator[Floats, Floats, Returned]

BATCH = 128
NOTHING: Indices = np.empty(0, dtype=np.int64)


class Structure(TypedDict):
    learnt: bool
    """False if the survey gave up. It then names no variables."""
    noise: float
    """The relative difference between two values of one point."""
    separable: Indices
    """The variables that interact with no other."""
    blocks: list[Indices]
    """The groups of the others, each in the order in which its variables were reached."""
    shared: list[Indices]
    """For each block, the variables of earlier blocks that interact with its first variable."""


@attrs.frozen
class Differential:
    """Learn which variables interact, from how moving some changes the effect of moving others.

    A block stops growing once it has `cap` variables, which cuts chains and overlapping blocks apart.
    Separable variables go in groups of at most `size`. If the function is noisy or not finite, or the probes
    need more than `share` of the budget, each cycle has random groups of at most `size`.
    Its state is a `Structure`.
    """

    cap: int = attrs.field(default=24, validator=whole(2))
    size: int = attrs.field(default=50, validator=whole())
    share: float = attrs.field(default=0.3, validator=real(0, 1, above=True))

    def survey(self, situation: Situation, rng: np.random.Generator) -> Survey:
        if len(situation.free) < 2:
            return Structure(learnt=True, noise=0.0, separable=situation.free, blocks=[], shared=[]), ""
        prober = _Prober(situation, int(self.share * situation.max_evals), rng)
        try:
            structure = yield from self._learn(prober, situation.free)
        except _Unlearnable as reason:
            unknown = Structure(learnt=False, noise=prober.noise, separable=NOTHING, blocks=[], shared=[])
            return unknown, f"used random groups, because {reason}"
        sizes = sorted(map(len, structure["blocks"]))
        blocks = f"{len(sizes)} (sizes {sizes[0]} to {sizes[-1]})" if sizes else "0"
        separable = len(structure["separable"])
        return structure, f"separable variables: {separable}; blocks: {blocks}; probes: {prober.spent}"

    def split(self, situation: Situation, rng: np.random.Generator) -> Sequence[Indices]:
        if not situation.structure["learnt"]:
            return [np.sort(group) for group in pieces(rng.permutation(situation.free), self.size)]
        blocks = [np.sort(block) for block in situation.structure["blocks"]]
        return [*blocks, *pieces(situation.structure["separable"], self.size)]

    def _learn(self, prober: "_Prober", free: Indices) -> Probes[Structure]:
        coupled = yield from prober.coupled(free)
        blocks: list[Indices] = []
        shared: list[Indices] = []
        taken, left, seeds = NOTHING, coupled, NOTHING
        while len(left):
            block = newest = seeds[:1] if len(seeds) else left[:1]
            left = left[left != block[0]]
            overlap = yield from prober.partners(block, taken[::-1])
            while len(newest) and len(block) < self.cap:
                newest = yield from prober.partners(newest, left)
                block, left = np.r_[block, newest], np.setdiff1d(left, newest, assume_unique=True)
            if len(block) + len(overlap) > 1:
                blocks.append(block)
                shared.append(overlap)
                taken = np.r_[taken, block]
            # If the cap cut this block short, the next one starts where it was cut.
            seeds = yield from prober.partners(newest, left, first_only=True)
        separable = np.setdiff1d(free, taken)
        return Structure(learnt=True, noise=0.0, separable=separable, blocks=blocks, shared=shared)


def pieces(variables: Indices, size: int) -> list[Indices]:
    """`variables` in the fewest even runs of at most `size`."""
    count = -(-len(variables) // size)
    return [variables[len(variables) * i // count : len(variables) * (i + 1) // count] for i in range(count)]


class _Unlearnable(Exception):
    """Why the survey gave up."""


class _Prober:
    """Evaluates corners of one random box: each variable is at its base value or moved."""

    def __init__(self, situation: Situation, budget: int, rng: np.random.Generator) -> None:
        span, n = situation.upper - situation.lower, len(situation.lower)
        ends = rng.permuted([rng.uniform(0.25, 0.4, n), rng.uniform(0.6, 0.75, n)], axis=0)
        self.base, self.moved = np.clip(situation.lower + span * ends, situation.lower, situation.upper)
        self.budget, self.spent = budget, 0
        self.tolerance = (np.sqrt(n) + 2) * 2.0**-53
        self.origin = self.noise = 0.0

    def values(self, moves: Iterable[Indices], count: int) -> Probes[Floats]:
        """The value with each of `count` sets of variables moved."""
        if self.spent + count > self.budget:
            raise _Unlearnable("the budget is too small to learn the structure")
        self.spent += count
        values, moves = np.empty(count), iter(moves)
        for first in range(0, count, BATCH):
            points = np.tile(self.base, (min(BATCH, count - first), 1))
            for point, variables in zip(points, moves, strict=False):
                point[variables] = self.moved[variables]
            values[first : first + BATCH] = batch = yield points
            if not (abs(batch) < 1e300).all():
                raise _Unlearnable("the function is not finite everywhere")
        return values

    def differ(self, a: Floats, moved_a: Floats, b: Floats, moved_b: Floats) -> NDArray[np.bool_]:
        """Whether a move's effects at two points differ by more than rounding."""
        rounding = self.tolerance * (abs(a) + abs(moved_a) + abs(b) + abs(moved_b))
        return np.asarray(abs((moved_a - a) - (moved_b - b)) > rounding)

    def coupled(self, free: Indices) -> Probes[Indices]:
        """The variables whose effect changes when all the others move."""
        repeats = yield from self.values([NOTHING, NOTHING, free, free], 4)
        origin, again, far, far_again = repeats
        if self.differ(origin, again, far, far) or self.differ(origin, origin, far, far_again):
            self.noise = float((abs(again - origin) + abs(far_again - far)) / np.max(np.abs(repeats)))
            raise _Unlearnable("the function is noisy")
        self.origin, n = origin, len(free)
        moves = itertools.chain(free[:, None], (np.delete(free, i) for i in range(n)))
        alone, others = (yield from self.values(moves, 2 * n)).reshape(2, n)
        return np.asarray(free[self.differ(origin, alone, others, far)])

    def partners(self, movers: Indices, candidates: Indices, *, first_only: bool = False) -> Probes[Indices]:
        """The candidates that interact with `movers`, by bisection, with each level as one batch.

        The movers' effect is measured with the first k candidates moved. Where it differs between two
        values of k, a partner lies between them. The first candidate is the likeliest, and is tried at once.
        """
        if not len(movers) or not len(candidates):
            return NOTHING
        without, with_movers = np.empty((2, len(candidates) + 1))
        without[0], (with_movers[0],) = self.origin, (yield from self.values([movers], 1))
        cuts = np.unique([1, len(candidates)])
        low, high, found = np.r_[0, cuts[:-1]], cuts, NOTHING
        while len(cuts):
            moves = (np.concatenate([extra, candidates[:cut]]) for extra in (NOTHING, movers) for cut in cuts)
            without[cuts], with_movers[cuts] = (yield from self.values(moves, 2 * len(cuts))).reshape(2, -1)
            differs = self.differ(without[low], with_movers[low], without[high], with_movers[high])
            kept = np.flatnonzero(differs)[: 1 if first_only else None]
            low, high = low[kept], high[kept]
            found = np.r_[found, low[high - low == 1]]
            low, high = low[high - low > 1], high[high - low > 1]
            cuts = (low + high) // 2
            low, high = np.r_[low, cuts], np.r_[cuts, high]
        return candidates[np.sort(found)]
