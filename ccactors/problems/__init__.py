"""Compiled objectives: test functions with partial evaluation, and the means to define one's own."""

from ccactors.problems.base import Problem
from ccactors.problems.catalog import NAMES, named
from ccactors.problems.classic import (
    ackley,
    cec2008,
    griewank,
    rastrigin,
    rosenbrock,
    schwefel_1_2,
    schwefel_2_21,
    sphere,
)
from ccactors.problems.custom import compiled, sum_of_terms
from ccactors.problems.suite2013 import cec2013

__all__ = [
    "NAMES",
    "Problem",
    "ackley",
    "cec2008",
    "cec2013",
    "compiled",
    "griewank",
    "named",
    "rastrigin",
    "rosenbrock",
    "schwefel_1_2",
    "schwefel_2_21",
    "sphere",
    "sum_of_terms",
]
