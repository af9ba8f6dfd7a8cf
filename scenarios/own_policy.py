"""A policy of one's own, checked against the invariants and compared with two known ones."""

import _experiment
import attrs

import ccactors as cc


@attrs.frozen
class Impatient:
    """A barrier that does not wait for the last `spare` components of a cycle."""

    spare: int = 2

    def may_start(self, component, view):
        return component.cycle <= view.cycle + 1

    def to_commit(self, view):
        if not view.running:
            return view.waiting
        cycle = len(view.waiting[0].component.groups)
        return view.waiting if len(view.waiting) >= cycle - self.spare else ()


if __name__ == "__main__":
    options = _experiment.options("own-policy", __doc__)
    cc.testing.check_policy(Impatient(), examples=5 if options.quick else 50)

    base = cc.methods.sccde(components=10, generations=10, population=50)
    policies = {
        "Barrier": cc.policies.Barrier(),
        "Immediate": cc.policies.Immediate(),
        "Impatient": Impatient(),
    }
    runs = cc.Study(
        options.folder,
        methods={label: attrs.evolve(base, policy=policy) for label, policy in policies.items()},
        problems={name: cc.problems.named(name, 100) for name in ("sphere", "schwefel_1_2")},
        clusters={"8 workers, no spreading": cc.SimulatedCluster(8, stragglers=0.1, spread=False)},
        seeds=2 if options.quick else 7,
        max_evals=10_000 if options.quick else 150_000,
    ).run(options.jobs)
    _experiment.save(_experiment.ranked(runs), "own-policy", options)
    cc.write_report(runs, options.folder / "report.html")
