"""The finished runs of a study, and ways to slice them."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from ccactors.core.arrays import Floats
from ccactors.core.checks import check_choice
from ccactors.core.errors import SettingError
from ccactors.study.run import COLUMNS, Run
from ccactors.study.store import Plan, Store
from ccactors.study.table import Table


@attrs.frozen(eq=False, repr=False)
class Runs:
    """Runs in the study's order: by problem, cluster, method and seed."""

    _runs: tuple[Run, ...]
    missing: int = 0
    """How many of the study's runs are unfinished or damaged."""

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Runs":
        """The finished runs of the study that was last started in `folder`. It changes no file."""
        store = Store(Path(folder))
        return collect(store, store.plan())

    def __iter__(self) -> Iterator[Run]:
        return iter(self._runs)

    def __len__(self) -> int:
        return len(self._runs)

    def __getitem__(self, index: int) -> Run:
        return self._runs[index]

    def __repr__(self) -> str:
        return f"<{len(self)} runs>"

    def by(self, *columns: str) -> dict[Any, "Runs"]:
        """The runs for each value of a column, or for each tuple of values of several."""
        for name in columns:
            check_choice("column", name, *COLUMNS)
        groups: dict[Any, list[Run]] = {}
        for run in self:
            values = tuple(getattr(run, name) for name in columns)
            groups.setdefault(values[0] if len(values) == 1 else values, []).append(run)
        return {value: Runs(tuple(runs)) for value, runs in groups.items()}

    def where(self, **values: object) -> "Runs":
        """The runs with these values, as in `where(method="Barrier", seed=0)`."""
        runs = self
        for name, value in values.items():
            groups = runs.by(name)
            check_choice(name, value, *groups)
            runs = groups[value]
        return runs

    def only(self, *columns: str) -> "Runs":
        """These runs, after a check that there are some and that they agree in each column."""
        if not self:
            raise SettingError("there are no finished runs: run the study first")
        for name in columns:
            if len(values := list(self.by(name))) > 1:
                fix = f"choose one, as in runs.where({name}={values[0]!r})"
                raise SettingError(f"the runs have {len(values)} values of {name}: {fix}")
        return self

    def column(self, name: str) -> Floats:
        """A numeric column."""
        check_choice("column", name, *(each for each in COLUMNS if Run.__annotations__[each] is not str))
        return np.array([getattr(run, name) for run in self], dtype=float)

    def table(self) -> Table:
        """One row for each run."""
        return Table({name: getattr(run, name) for name in COLUMNS} for run in self)


def collect(store: Store, plan: Plan) -> Runs:
    """The saved runs of a plan, under the plan's labels."""
    saved = {key: store.load(key) for key in dict.fromkeys(plan.values())}
    runs = [attrs.evolve(run, **labels._asdict()) for labels, key in plan.items() if (run := saved[key])]
    return Runs(tuple(runs), len(plan) - len(runs))
