"""The schedule of `methods.auto()`."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import attrs
import numpy as np

from ccactors.core.arrays import Floats, Indices, State
from ccactors.core.cycle import Outcome, Situation
from ccactors.groupings.differential import NOTHING, Structure
from ccactors.optimizers.gaussian import LARGEST_FULL
from ccactors.schedules.arms import EVOLUTION, Arm, arms
from ccactors.schedules.base import Turn

EXPLOIT, INVEST, RETRY = 0.45, 0.55, 0.08
"""Their shares of the evaluations are in these proportions, once investment has risen to its full size."""
RISE = 200
"""The evaluations for each variable at which investment is at half of that."""
ROUNDING = 1e-14
"""A smaller relative gain is none."""


class Record(NamedTuple):
    """What an arm has done."""

    score: float = 0.0
    rate: float = 0.0
    """Its latest gain per evaluation."""
    promise: float = 0.0
    """What its optimizer thinks there is to gain."""
    cost: int = 0
    """Of its latest turn."""
    spent: int = 0
    clock: int = 0
    """The evaluations of all arms when it last ran."""


@attrs.frozen
class Portfolio:
    """Choose an optimizer and its variables, each cycle, on one of three grounds.

    It *exploits* the best recent gain per evaluation. It *invests* in the run of the method's own optimizer
    that promises most, since such a run may gain nothing for a long time. It *retries* whatever has waited
    longest. Under any grouping but `Differential`, it takes each group for a block.
    """

    def plan(
        self, groups: Sequence[Indices], state: State, situation: Situation, rng: np.random.Generator
    ) -> Sequence[Turn]:
        structure, known, n = _structure(groups, situation), state or {}, len(situation.free)
        choices = arms(structure, groups, situation.free)
        records = np.array([known.get(arm.label, Record()) for arm in choices], dtype=float)
        score, _, promise, cost, spent, clock = records.T
        untried = np.array([arm.role.opens for arm in choices]) & (spent == 0)
        if untried.any():
            return list(_turns(choices, 1.0 * untried, spent).values())

        hope = np.where(spent == 0, math.inf, promise / (spent + 100 * n))
        hope[[arm.role is not EVOLUTION for arm in choices]] = 0
        if hope[:-1].any():
            hope[-1] = 0  # the whole vector's promise includes every block's
        now = clock.max()
        invested = 3 * INVEST if structure["noise"] > 1e-6 else INVEST * now / (now + RISE * n)
        if len(choices[hope.argmax()].variables) > LARGEST_FULL or len(structure["separable"]) == n:
            invested /= 6
        favoured = score * [arm.role.favour / 4 for arm in choices]
        grounds = [(favoured, EXPLOIT), (hope, invested), (now - clock + 1, RETRY)]
        plans = [(_turns(choices, merit, spent), share) for merit, share in grounds if merit.any()]
        prices = [
            np.array([cost[i] or turn.evaluations for i, turn in each.items()]).sum() for each, _ in plans
        ]
        odds = np.array([share for _, share in plans]) / prices
        return list(plans[rng.choice(len(plans), p=odds / odds.sum())][0].values())

    def update(self, state: State, outcome: Outcome) -> State:
        known = dict(state or {})
        now = max((record[-1] for record in known.values()), default=0)
        for effort in outcome.efforts:
            last, cost = Record(*known.get(effort.label, ())), max(effort.evaluations, 1)
            hints = effort.memory if isinstance(effort.memory, dict) else {}
            now += cost
            rate = effort.gain / cost if effort.gain > ROUNDING * abs(outcome.after) else 0.0
            rate *= hints.get("rugged", 1.0)  # where a scan finds one dip, a local search is cheaper
            # One poor turn does not undo a good one, unless that was the first, which is always good.
            score = max(rate, last.rate / 8) if last.spent > last.cost else rate
            record = Record(score, rate, hints.get("promise", last.promise), cost, last.spent + cost, now)
            known[effort.label] = list(record)
        return known


def _structure(groups: Sequence[Indices], situation: Situation) -> Structure:
    if isinstance(situation.structure, dict) and situation.structure.keys() == Structure.__required_keys__:
        return cast(Structure, situation.structure)
    blocks = [group for group in groups if len(group) > 1]
    separable = np.concatenate([NOTHING, *(group for group in groups if len(group) == 1)])
    return Structure(
        learnt=True, noise=0.0, separable=separable, blocks=blocks, shared=[NOTHING] * len(blocks)
    )


def _turns(choices: Sequence[Arm], merit: Floats, spent: Floats) -> dict[int, Turn]:
    """By arm: the best, and those in its role that are nearly as good and can run beside it."""
    order = np.argsort(-merit, kind="stable")
    turns: dict[int, Turn] = {}
    busy: set[int] = set()
    for index in order[merit[order] >= merit[order[0]] * 0.7]:
        label, role, variables = choices[index]
        if role is choices[order[0]].role and busy.isdisjoint(variables.tolist()):
            busy.update(variables.tolist())
            evaluations = role.generations * role.optimizer.generation_size(len(variables), 1)
            if role is EVOLUTION:  # its turns lengthen, to make room for larger populations
                turns[index] = Turn(variables, None, max(evaluations, int(spent[index]) // 20), label)
            else:
                turns[index] = Turn(variables, role.optimizer, evaluations, label)
    return turns
