"""What staleness buys and costs: a sweep of its bound, on 32 workers."""

import _experiment
import attrs

import ccactors as cc

options = _experiment.options("staleness", __doc__)
base = cc.methods.sccde(components=10, generations=10, population=50)
limits = [0, 8] if options.quick else [0, 2, 4, 8, 16, 32, 64, 128]
runs = cc.Study(
    options.folder,
    methods={str(limit): attrs.evolve(base, policy=cc.policies.BoundedStaleness(limit)) for limit in limits},
    problems={name: cc.problems.named(name, 100) for name in ("sphere", "schwefel_1_2")},
    clusters={"32 workers, no spreading": cc.SimulatedCluster(32, jitter=1.0, spread=False)},
    seeds=1 if options.quick else 7,
    max_evals=10_000 if options.quick else 150_000,
).run(options.jobs)
_experiment.save(_experiment.ranked(runs), "staleness", options)
