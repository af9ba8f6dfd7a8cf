"""What stragglers, crashes and lost proposals cost each policy, as time to reach 1e-3 on 8 workers."""

import _experiment
import attrs

import ccactors as cc
from ccactors.policies import Barrier, Immediate, Quorum

options = _experiment.options("faults", __doc__)
base = cc.methods.sccde(components=10, generations=10, population=50)
policies = {
    "Barrier": Barrier(),
    "Immediate": Immediate(),
    "Immediate(None)": Immediate(None),
    "Quorum(4)": Quorum(4),
}
faults = {
    "none": {},
    "stragglers": {"stragglers": 0.1, "slowdown": 10},
    "stragglers, no spreading": {"stragglers": 0.1, "slowdown": 10, "spread": False},
    "a slow worker": {"speeds": [1] * 7 + [0.1]},
    "crashes": {"crashes": 0.1, "recovery": 2000},
    "lost proposals": {"loss": 0.1},
}
runs = cc.Study(
    options.folder,
    methods={label: attrs.evolve(base, policy=policy) for label, policy in policies.items()},
    problems={"sphere": cc.problems.sphere(100)},
    clusters={label: cc.SimulatedCluster(8, jitter=0.25, **fault) for label, fault in faults.items()},
    seeds=1 if options.quick else 7,
    max_evals=10_000 if options.quick else 300_000,
    target=1e-3,
    stop_at_target=True,
).run(options.jobs)
_experiment.save(_experiment.ranked(runs), "faults", options)
