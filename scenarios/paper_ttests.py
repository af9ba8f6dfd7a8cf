"""Welch's t-tests of synchronous against asynchronous, on the runs of paper.py, which it makes if need be."""

import _experiment
import numpy as np
import paper

import ccactors as cc

FLOOR = 1e-11  # the paper's errors below this are rounding


def tests(runs):
    for label, each in runs.by("problem").items():
        function, n = paper.cell(label)
        pair = [each.where(method=name) for name in ("sCCDE", "aCCDE")]
        evals = [[run.evals_to_target for run in side if run.reached] for side in pair]
        errors = [side.column("fun") for side in pair]
        yield {
            "function": function,
            "n": n,
            "sync_evals": cc.stats.mean_cost(pair[0]),
            "async_evals": cc.stats.mean_cost(pair[1]),
            "p_evals": cc.stats.welch(*evals) if min(map(len, evals)) > 1 else np.nan,
            "sync_error": errors[0].mean(),
            "async_error": errors[1].mean(),
            "p_error": cc.stats.welch(*errors),
            "p_error_floored": cc.stats.welch(*np.maximum(errors, FLOOR)),
        }


if __name__ == "__main__":
    options = _experiment.options("paper", __doc__)
    _experiment.save(tests(paper.study(options).run(options.jobs)), "paper-ttests", options)
