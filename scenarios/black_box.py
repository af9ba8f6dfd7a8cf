"""`auto` against SciPy's DE, pygmo's jDE and `cma`, on plain Python functions of 200 and of 20 variables.

Each seed is another instance. The peers need the `bench` extra, and those that are missing are left out.
Started again after an interruption, it makes only the missing runs.
"""

import contextlib
import importlib.util
import json
import time

import _experiment
import numpy as np
from threadpoolctl import threadpool_limits

import ccactors as cc

LIMIT = 5.0


def functions(n, rng):
    """Functions of z = x − shift, each with the minimum 0."""
    whole, block = (np.linalg.qr(rng.normal(size=(d, d)))[0] for d in (n, n // 10))
    order, weights = rng.permutation(n), np.logspace(0, 6, n // 10)

    def rastrigin(z):
        return np.sum(z**2 + 20 * np.sin(np.pi * z) ** 2)

    return {
        "rastrigin": rastrigin,
        "rotated blocks": lambda z: np.sum((z[order].reshape(10, -1) @ block) ** 2 @ weights),
        "rosenbrock": lambda z: np.sum(100 * ((z[:-1] + 1) ** 2 - z[1:] - 1) ** 2 + z[:-1] ** 2),
        "schwefel 1.2": lambda z: np.sum(z.cumsum() ** 2),
        "shuffled schwefel 1.2": lambda z: np.sum(z[order].cumsum() ** 2),
        "noisy sphere": lambda z: z @ z,
        "rotated absolute sum": lambda z: np.sum(abs(z @ whole)),
        "rotated rastrigin": lambda z: rastrigin(z @ whole),
    }


class Spent(Exception):
    """Stops a peer at the budget."""


class Objective:
    """Counts evaluations, and keeps the error, free of noise, of the point that seemed best."""

    def __init__(self, name, n, budget, seed):
        self.rng = np.random.default_rng([seed, n])
        self.shift, self.function = self.rng.uniform(-4, 4, n), functions(n, self.rng)[name]
        self.noise = 0.1 if name.startswith("noisy") else 0.0
        self.n, self.left, self.lowest, self.error = n, budget, np.inf, np.inf

    def __call__(self, x):
        if not self.left:
            raise Spent
        self.left -= 1
        error = float(self.function(x - self.shift))
        value = error * self.rng.lognormal(0, self.noise) if self.noise else error
        if value < self.lowest:
            self.lowest, self.error = value, error
        return value


def auto(f, seed):
    cc.minimize(f, [(-LIMIT, LIMIT)] * f.n, max_evals=f.left, seed=seed)


def scipy_de(f, seed):
    """With a population of n. The default, 15·n, would leave it 33 generations."""
    from scipy.optimize import differential_evolution

    differential_evolution(
        f, [(-LIMIT, LIMIT)] * f.n, popsize=1, maxiter=f.left, tol=0, polish=False, rng=seed
    )


def pygmo_jde(f, seed):
    import pygmo

    class Problem:
        def fitness(self, x):
            return [f(x)]

        def get_bounds(self):
            return [-LIMIT] * f.n, [LIMIT] * f.n

    jde = pygmo.sade(gen=f.left // 100 - 1, variant=7, variant_adptv=1, ftol=0, xtol=0, seed=seed)
    pygmo.algorithm(jde).evolve(pygmo.population(Problem(), 100, seed=seed))


def cma_es(f, seed):
    import cma

    start = np.random.default_rng(seed).uniform(-LIMIT / 2, LIMIT / 2, f.n)
    settings = {"bounds": [-LIMIT, LIMIT], "seed": seed + 1, "verbose": -9, "verb_log": 0, "tolfun": 0}
    cma.fmin2(f, start, LIMIT / 2, settings, restarts=9)


METHODS = {"auto": (auto, "ccactors"), "scipy": (scipy_de, "scipy"), "pygmo": (pygmo_jde, "pygmo")}
METHODS["cma"] = (cma_es, "cma")


def outcome(method, name, n, budget, seed, folder):
    """A run's error and its CPU microseconds for each evaluation, read from `folder` if it has them."""
    path = folder / f"{method} {name} {n} {budget} {seed}.json"
    if not path.exists():
        f, start = Objective(name, n, budget, seed), time.process_time()
        with contextlib.suppress(Spent), threadpool_limits(1):
            METHODS[method][0](f, seed)
        cost = 1e6 * (time.process_time() - start) / (budget - f.left)
        folder.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_text(json.dumps([f.error, cost]))
        path.with_suffix(".part").replace(path)
    return json.loads(path.read_text())


def summary(options):
    installed = [method for method, (_, module) in METHODS.items() if importlib.util.find_spec(module)]
    sizes, seeds = ([(20, 500)], 1) if options.quick else ([(200, 100_000), (20, 2000)], 3)
    for n, budget in sizes:
        for name in functions(n, np.random.default_rng(0)):
            for method in installed:
                runs = [outcome(method, name, n, budget, seed, options.folder) for seed in range(seeds)]
                errors, costs = np.transpose(runs)
                yield {"function": name, "n": n, "evaluations": budget, "method": method, "runs": seeds} | {
                    "median_error": np.median(errors),
                    "worst_error": errors.max(),
                    "microseconds_per_evaluation": round(np.median(costs), 1),
                }


if __name__ == "__main__":
    options = _experiment.options("black_box", __doc__)
    _experiment.save(summary(options), "black_box", options)
