"""From 1 to 1024 workers: time to bring a sphere of 256 variables to 100, in 32 components."""

import _experiment
import attrs

import ccactors as cc
from ccactors.policies import Barrier, Immediate

options = _experiment.options("scaling", __doc__)
base = cc.methods.sccde(components=32, generations=10, population=32)
policies = {"Barrier": Barrier(), "Immediate": Immediate(), "Immediate(None)": Immediate(None)}
sizes = [1, 1024] if options.quick else [1, 4, 16, 64, 256, 1024]
runs = cc.Study(
    options.folder,
    methods={label: attrs.evolve(base, policy=policy) for label, policy in policies.items()},
    problems={"sphere": cc.problems.sphere(256)},
    clusters={str(size): cc.SimulatedCluster(size, jitter=1.0) for size in sizes},
    seeds=1 if options.quick else 5,
    max_evals=10_000 if options.quick else 500_000,
    target=100,
    stop_at_target=True,
).run(options.jobs)
_experiment.save(_experiment.ranked(runs), "scaling", options)
