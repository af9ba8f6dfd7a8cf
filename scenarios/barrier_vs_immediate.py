"""Time against quality: a barrier, commits on arrival, and the blind merge, when component times vary."""

import _experiment
import attrs

import ccactors as cc
from ccactors.policies import Barrier, Immediate

options = _experiment.options("barrier-vs-immediate", __doc__)
base = cc.methods.sccde(components=10, generations=10, population=50)
methods = {
    "Barrier": attrs.evolve(base, policy=Barrier()),
    "Immediate": attrs.evolve(base, policy=Immediate()),
    "Immediate(None)": attrs.evolve(base, policy=Immediate(None)),
    "Immediate(None), blind": attrs.evolve(base, policy=Immediate(None), merge="blind"),
}
parallel = {
    "8 workers, no spreading": cc.SimulatedCluster(8, jitter=1.0, spread=False),
    "8 workers": cc.SimulatedCluster(8, jitter=1.0),
}
common = {
    "problems": {name: cc.problems.named(name, 100) for name in ("sphere", "schwefel_1_2")},
    "seeds": 1 if options.quick else 10,
    "max_evals": 10_000 if options.quick else 300_000,
}
serial = {"1 worker": cc.SimulatedCluster(1, jitter=1.0)}
studies = [
    cc.Study(
        options.folder / "serial", methods={"Immediate": methods["Immediate"]}, clusters=serial, **common
    ),
    cc.Study(options.folder / "parallel", methods=methods, clusters=parallel, **common),
]
rows = [row for study in studies for row in _experiment.ranked(study.run(options.jobs))]
_experiment.save(rows, "barrier-vs-immediate", options)
