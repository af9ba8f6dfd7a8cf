"""Limited-memory BFGS on finite differences."""

import attrs
import numpy as np

from ccactors.core.arrays import Floats, State
from ccactors.core.checks import whole
from ccactors.optimizers.axes import along_axes, vertex
from ccactors.optimizers.base import Search, Subproblem
from ccactors.optimizers.routine import Routine, Steps, incumbent, inside

LINE_BATCHES = 6
LINE_FACTORS = np.array([0.3, 1.0, 3.0])
EPSILON = float(np.finfo(float).eps)


@attrs.frozen
class LBFGS:
    """A quasi-Newton descent that remembers its last `pairs` steps. Each gradient is one batch.

    Unlike SciPy's, it can stop between any two steps and go on from plain data. It measures each
    variable in units of its range, and holds still those that press against a bound.
    """

    pairs: int = attrs.field(default=200, validator=whole())

    def generation_size(self, d: int, m: int) -> int:
        return d + 2 + len(LINE_FACTORS) * LINE_BATCHES

    def start(self, subproblem: Subproblem) -> Search:
        return Routine(self._steps, subproblem)

    def _steps(self, subproblem: Subproblem, learnt: dict[str, State]) -> Steps[None]:
        span = subproblem.upper - subproblem.lower
        x, _ = incumbent(subproblem)
        (fun,) = yield x[None]
        nothing = np.empty((0, len(x)))
        if not learnt:
            learnt.update(steps=nothing, changes=nothing, length=0.1, failures=0)
            learnt.update(curvature=0.0, stiffness=0.0, slope=0.0)
        # A step's change of gradient is of use only if nothing else has moved in between.
        last = learnt.get("last") if learnt.get("fun") == fun else None
        while np.isfinite(fun):
            gradient = yield from _gradient(subproblem, x, fun, learnt)
            if last is not None:
                self._remember(learnt, (x - last[0]) / span, gradient - last[1])
            held = np.where(gradient > 0, x <= subproblem.lower, x >= subproblem.upper)
            learnt["slope"] = float(abs(gradient * ~held).max())
            direction = _direction(gradient, ~held, learnt)
            moved, value = yield from _line_search(
                subproblem, x, fun, direction * span, float(gradient @ direction)
            )
            if value < fun:
                last = [x, gradient]
                learnt.update(last=last, fun=value, length=float(abs((moved - x) / span).max()), failures=0)
                x, fun = moved, value
            else:
                learnt.update(last=None, steps=nothing, changes=nothing, failures=learnt["failures"] + 1)
                last = None
            if learnt["failures"] > 1 or subproblem.remaining < self.generation_size(len(x), 1):
                return

    def _remember(self, learnt: dict[str, State], step: Floats, change: Floats) -> None:
        if step @ change > 1e-10 * np.sqrt((step @ step) * (change @ change)):
            keep = min(self.pairs, 3 * len(step))
            learnt["steps"] = np.vstack([learnt["steps"], step])[-keep:]
            learnt["changes"] = np.vstack([learnt["changes"], change])[-keep:]
            learnt["curvature"] = float(change @ change / (step @ change))
            learnt["stiffness"] = max(learnt["curvature"], 0.95 * learnt["stiffness"])


def _gradient(subproblem: Subproblem, x: Floats, fun: float, learnt: dict[str, State]) -> Steps[Floats]:
    """Forward differences, of a width that balances rounding against curvature; central ones if too rough."""
    span = subproblem.upper - subproblem.lower
    width = np.sqrt(EPSILON * abs(fun) / learnt["stiffness"]) * 4 if learnt["stiffness"] else 1e-8
    if learnt["failures"]:  # the function may be rougher or smoother than it seemed
        width *= 10 ** subproblem.rng.uniform(-2, 4)
    central = learnt["slope"] < 1000 * width * learnt["stiffness"] and subproblem.remaining > 2 * len(x)
    step = np.maximum(min(width * (100 if central else 1), 1e-3) * span, 4 * abs(np.spacing(x)))
    if central:
        sides = inside(np.array([x - step, x + step]), subproblem)
        below, above = yield from along_axes(x, sides)
        slopes = (above - below) * (span / (sides[1] - sides[0]))
    else:
        probes = inside(np.where(x + step <= subproblem.upper, x + step, x - step), subproblem)
        slopes = ((yield from along_axes(x, probes)) - fun) * (span / (probes - x))
    return np.where(np.isfinite(slopes), slopes, 0.0)


def _direction(gradient: Floats, free: Floats, learnt: dict[str, State]) -> Floats:
    """The two-loop recursion, with each loop as one triangular solve."""
    from scipy.linalg.blas import dtrsv

    gradient, steps, changes = gradient * free, learnt["steps"], learnt["changes"]
    if not free.all():
        steps, changes = steps * free, changes * free
        curved = np.einsum("ij,ij->i", steps, changes) > 0
        steps, changes = steps[curved], changes[curved]
    if not len(steps):
        return np.asarray(-gradient * learnt["length"] / abs(gradient).max())
    products = (changes @ steps.T).T
    alpha = dtrsv(products, steps @ gradient)
    scaled = (gradient - alpha @ changes) / learnt["curvature"]
    weights = dtrsv(products, products.diagonal() * alpha - changes @ scaled, trans=1)
    return np.asarray(-scaled - weights @ steps)


def _line_search(
    subproblem: Subproblem, x: Floats, fun: float, direction: Floats, slope: float
) -> Steps[tuple[Floats, float]]:
    """Bracket the minimum along the clipped line, then try the parabola's. Gradients cost far more."""
    if not -np.inf < slope < 0:
        return x, fun
    seen, lengths = {0.0: fun}, LINE_FACTORS
    for _ in range(LINE_BATCHES):
        fitness = yield inside(x + lengths[:, None] * direction, subproblem)
        seen.update(zip(lengths.tolist(), fitness.tolist(), strict=True))
        tried = sorted(seen)
        best = min(tried, key=seen.__getitem__)
        if best == 0:
            lengths = tried[1] * LINE_FACTORS**2 / 50
        elif best == tried[-1]:
            lengths = best * LINE_FACTORS * 10
        else:
            around = tried[tried.index(best) - 1 :][:3]
            guess = float(vertex(np.array(around), np.array([seen[length] for length in around]))[0])
            if guess > 0:
                (seen[guess],) = yield inside(x + guess * direction, subproblem)[None]
            break
    best = min(seen, key=seen.__getitem__)
    return inside(x + best * direction, subproblem), float(seen[best])
