"""`auto` on the 15 functions of CEC'2013 LSGO: five runs of 3,000,000 evaluations each.

Started again after an interruption, it makes only the missing runs.
"""

import _experiment
import numpy as np

import ccactors as cc


def summary(runs):
    for function, each in runs.by("problem").items():
        errors = each.column("fun")
        yield {
            "function": function,
            "runs": len(each),
            "mean_error": errors.mean(),
            "median_error": np.median(errors),
            "best_error": errors.min(),
            "worst_error": errors.max(),
            "mean_cpu_seconds": round(each.column("cpu_seconds").mean(), 1),
        }


if __name__ == "__main__":
    options = _experiment.options("cec2013", __doc__)
    numbers, seeds, budget = ([4], 1, 30_000) if options.quick else (range(1, 16), 5, 3_000_000)
    study = cc.Study(
        options.folder,
        methods={"auto": cc.methods.auto()},
        problems={f"F{k}": cc.problems.cec2013(k, data=options.data) for k in numbers},
        seeds=seeds,
        max_evals=budget,
        target=0.0,
        stop_at_target=True,
    )
    _experiment.save(summary(study.run(options.jobs)), "cec2013", options)
