import dataclasses
import functools

import attrs
import numpy as np
import pytest

import ccactors as cc
from ccactors.core.identity import describe


def defined(source, **names):
    exec(source, names := {"__name__": __name__, **names})
    return names["f"]


def closure(shift):
    return lambda x: x + shift


@dataclasses.dataclass(slots=True)
class Slotted:
    size: int


POLICY = "class f:\n def may_start(self, c, v): return {}"


@pytest.mark.parametrize(
    "make",
    [
        closure,
        Slotted,
        lambda k: closure(np.full(5000, k)),
        lambda k: functools.partial(max, k),
        lambda k: defined("def f(x): return x + K", K=k),
        lambda k: defined("def f(x): return g(x)", g=closure(k)),
        lambda k: defined(f"def f(x): return [y + {k} for y in x]"),
        lambda k: defined(POLICY.format(k))(),
        lambda k: cc.methods.accde(generations=k),
        lambda k: attrs.evolve(cc.methods.accde(), policy=cc.policies.Quorum(k)),
        lambda k: cc.SimulatedCluster(4, cost=closure(k)),
        lambda k: cc.problems.sphere(3, seed=k),
    ],
)
def test_descriptions_differ_just_when_settings_do(make):
    assert describe(make(1)) == describe(make(1)) != describe(make(2))


def test_descriptions_that_stored_files_hold_do_not_change():
    assert describe(cc.methods.sccde(3)) == (
        "Method(optimizer=JDE(), grouping=RandomAssignment(components=3), policy=Barrier())"
    )
    assert describe(cc.methods.auto()) == (
        "Method(optimizer=CMAES(), grouping=Differential(), population=1, schedule=Portfolio())"
    )
