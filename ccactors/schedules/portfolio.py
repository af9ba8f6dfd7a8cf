"""The schedule of `methods.auto()`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from ccactors.core.arrays import Floats, Indices, State
from ccactors.core.cycle import Outcome, Situation
from ccactors.schedules.arms import EVOLUTION, Arm, arms
from ccactors.schedules.base import Turn

ROUNDING = 1e-14
"""A smaller relative gain is none."""


class Record(NamedTuple):
    """What an arm has done."""

    score: float = 0.0
    rate: float = 0.0
    """Its latest gain per evaluation."""
    promise: float = 0.0
    """What its optimizer thinks there is to gain."""
    cost: float = 0.0
    """Of its latest turn."""
    spent: float = 0.0
    clock: float = 0.0
    """The evaluations of all arms when it last ran."""


@attrs.frozen
class Portfolio:
    """Choose an optimizer and its variables, each cycle, on one of three grounds.

    It *exploits* the best recent gain per evaluation. It *invests* in the CMA-ES run that promises most,
    since such a run gains nothing for a long time. It *retries* whatever has waited longest.
    """

    def plan(
        self, groups: Sequence[Indices], state: State, situation: Situation, rng: np.random.Generator
    ) -> Sequence[Turn]:
        choices, known = arms(groups, situation), state or {}
        records = np.array([known.get(arm.label, Record()) for arm in choices])
        score, _, promise, cost, spent, clock = records.T
        untried = np.array([arm.kind.opens for arm in choices]) & (spent == 0)
        if untried.any():
            return _turns(choices, 1.0 * untried, spent)

        n, now = len(situation.free), clock.max()
        evolves = np.array([arm.kind is EVOLUTION for arm in choices])
        hope = np.where(spent == 0, math.inf, promise / (spent + 100 * n)) * 1.0
        hope[~evolves] = 0
        if hope[:-1].any():
            hope[-1] = 0  # the whole vector's promise includes every block's
        grounds = [(score, 0.45), (hope, 0.55 * now / (now + 200 * n)), (now - clock + 1, 0.1)]
        plans = [(_turns(choices, merit, spent), share) for merit, share in grounds if merit.any() and share]
        paid = {arm.label: each for arm, each in zip(choices, cost.tolist(), strict=True)}
        odds = [share / sum(paid[t.label] or t.evaluations for t in turns) for turns, share in plans]
        return plans[int(np.searchsorted(np.cumsum(odds), rng.random() * sum(odds)))][0]

    def update(self, state: State, outcome: Outcome) -> State:
        known = dict(state or {})
        now = max((Record(*record).clock for record in known.values()), default=0.0)
        for effort in outcome.efforts:
            last, cost = Record(*known.get(effort.label, ())), max(effort.evaluations, 1)
            now += cost
            rate = effort.gain / cost if effort.gain > ROUNDING * abs(outcome.after) else 0.0
            promise = effort.memory.get("promise", 0.0) if isinstance(effort.memory, dict) else 0.0
            # One poor turn does not undo a good one, unless that was the first, which is always good.
            score = max(rate, last.rate / 8) if last.spent > last.cost else rate
            known[effort.label] = list(Record(score, rate, promise, cost, last.spent + cost, now))
        return known


def _turns(choices: Sequence[Arm], merit: Floats, spent: Floats) -> list[Turn]:
    """The best arm, and those of its kind that are nearly as good and can run beside it."""
    order = np.argsort(-merit, kind="stable")
    turns: list[Turn] = []
    busy: set[int] = set()
    for index in order[merit[order] >= merit[order[0]] * 0.7]:
        label, kind, variables = choices[index]
        if kind is choices[order[0]].kind and busy.isdisjoint(variables.tolist()):
            busy.update(variables.tolist())
            evaluations = kind.generations * kind.optimizer.generation_size(len(variables), 1)
            if kind is EVOLUTION:
                evaluations = max(evaluations, int(spent[index]) // 20)  # room for larger populations
            turns.append(Turn(variables, None if kind is EVOLUTION else kind.optimizer, evaluations, label))
    return turns
