"""A method is a choice of parts. The presets are the paper's six, and `auto`."""

from typing import Literal

import attrs

from ccactors.core import checks
from ccactors.core.errors import SettingError
from ccactors.groupings import Blocks, Differential, Grouping, RandomAssignment
from ccactors.optimizers import CMAES, JDE, HarmonySearch, Optimizer
from ccactors.policies import Barrier, Immediate, Policy
from ccactors.schedules import Portfolio, RoundRobin, Schedule

__all__ = ["accde", "ade", "auto", "cchs", "hs", "sccde", "sde"]

Generations = int | Literal["n/K"]
Components = int | tuple[int, int]


@attrs.frozen
class Method:
    """How a run splits, evolves and joins its variables. Change one part with `attrs.evolve`."""

    optimizer: Optimizer = attrs.field(validator=checks.provides("start"))
    grouping: Grouping = attrs.field(validator=checks.provides("split"))
    policy: Policy = attrs.field(default=Immediate(), validator=checks.provides("may_start", "to_commit"))
    collaborator: str = attrs.field(default="current", validator=checks.choice("current", "best", "random"))
    """The context row that completes a component's row: the same one, the best, or a random one."""
    merge: str = attrs.field(default="checked", validator=checks.choice("checked", "blind"))
    """Whether a commit keeps only the rows that are no worse, or all."""
    generations: Generations = attrs.field(default=100)
    """How long a component evolves. "n/K" is the mean size of the cycle's groups."""
    population: int = attrs.field(default=100, validator=checks.whole())
    """The number of rows in the context."""
    schedule: Schedule = attrs.field(default=RoundRobin(), validator=checks.provides("plan"))

    def __attrs_post_init__(self) -> None:
        if isinstance(self.generations, str):
            if self.generations != "n/K":
                raise SettingError(f"generations={self.generations!r}: use a whole number, or 'n/K'")
        else:
            checks.check_whole("generations", self.generations)
        checks.check_whole("population", self.population, getattr(self.optimizer, "least_population", 1))


def sde(population: int = 100) -> Method:
    """Generational jDE on all the variables."""
    return Method(JDE(), Blocks(1), Barrier(), population=population)


def ade(population: int = 100) -> Method:
    """Steady-state jDE on all the variables."""
    return Method(JDE(steady_state=True), Blocks(1), population=population)


def hs(population: int = 100) -> Method:
    """Harmony search on all the variables."""
    return Method(HarmonySearch(replace="worst"), Blocks(1), population=population)


def sccde(components: Components = 10, generations: Generations = 100, population: int = 100) -> Method:
    """Generational jDE on random components, which meet at a barrier."""
    return attrs.evolve(sde(population), grouping=RandomAssignment(components), generations=generations)


def accde(components: Components = 10, generations: Generations = 100, population: int = 100) -> Method:
    """Steady-state jDE on random components, each committed on arrival."""
    return attrs.evolve(ade(population), grouping=RandomAssignment(components), generations=generations)


def cchs(components: Components = 20, generations: Generations = 1, population: int = 100) -> Method:
    """Harmony search on random components, each committed on arrival."""
    return Method(
        HarmonySearch(), RandomAssignment(components), generations=generations, population=population
    )


def auto() -> Method:
    """The default: learn the structure, then give each turn to the optimizer and variables that pay best."""
    return Method(CMAES(), Differential(), population=1, schedule=Portfolio())
