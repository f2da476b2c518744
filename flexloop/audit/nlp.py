"""A nonlinear program that is written down block by block, and IPOPT to solve it."""

from dataclasses import dataclass, field
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
import scipy.sparse as sp

from flexloop.arrays import Floats

Expression: TypeAlias = Any  # a casadi.MX: a column, or a sparse matrix

_IPOPT = {"print_level": 0, "sb": "yes", "tol": 1e-7, "max_iter": 500, "mu_strategy": "adaptive"}
_OPTIONS: Any = {"expand": True, "print_time": False, "calc_lam_p": False, "no_nlp_grad": True, "ipopt": _IPOPT}


@dataclass
class _Blocks:
    """Columns of expressions, each with a few columns of numbers."""

    expressions: list[Expression] = field(default_factory=list)
    numbers: list[Floats] = field(default_factory=list)

    def add(self, expression: Expression, *numbers: Floats | float) -> Expression:
        self.expressions.append(expression)
        self.numbers.append(np.array([np.broadcast_to(one, expression.numel()) for one in numbers], float))
        return expression

    def joined(self) -> tuple[Expression, Floats]:
        return ca.vertcat(*map(ca.vec, self.expressions)), np.hstack(self.numbers)


class Program:
    """Numbers that change between intervals enter as bounds or parameters, so the program's form stays the same."""

    def __init__(self) -> None:
        self.variables, self.parameters, self.constraints = _Blocks(), _Blocks(), _Blocks()
        self.objective: Expression = ca.MX(0)

    def variable(self, start: Floats, low: Floats | float, high: Floats | float) -> Expression:
        return self.variables.add(ca.MX.sym("x", len(start)), np.clip(start, low, high), low, high)

    def parameter(self, values: Floats) -> Expression:
        return self.parameters.add(ca.MX.sym("p", len(values)), values)

    def matrix(self, values: sp.csr_array) -> tuple[Expression, Expression]:
        """The real and the imaginary part of a sparse matrix, as parameters."""
        columns = sp.csc_array(values)
        columns.sum_duplicates()
        height, width = columns.shape
        pattern = ca.Sparsity(height, width, columns.indptr.tolist(), columns.indices.tolist())
        return ca.MX(pattern, self.parameter(columns.data.real)), ca.MX(pattern, self.parameter(columns.data.imag))

    def require(self, expression: Expression, low: Floats | float, high: Floats | float) -> None:
        self.constraints.add(expression, low, high)


@dataclass(frozen=True)
class Solution:
    status: str  # IPOPT's own word
    optimal: bool
    objective: float
    values: list[Floats]


class Solver:
    """Keeps the last program's derivatives, which take longer to work out than a solution does."""

    def __init__(self) -> None:
        self._form = ""
        self._ipopt: Any = None

    def solve(self, program: Program, wanted: list[Expression]) -> Solution:
        x, (start, low, high) = program.variables.joined()
        p, (given,) = program.parameters.joined()
        g, (floor, ceiling) = program.constraints.joined()
        if (form := ca.Function("form", [x, p], [program.objective, g]).serialize()) != self._form:
            problem = {"x": x, "p": p, "f": program.objective, "g": ca.densify(g)}
            self._form, self._ipopt = form, ca.nlpsol("optimum", "ipopt", problem, _OPTIONS)
        found = self._ipopt(x0=start, p=given, lbx=low, ubx=high, lbg=floor, ubg=ceiling)
        values = [one.full().ravel() for one in ca.Function("wanted", [x, p], wanted).call([found["x"], given])]
        statistics = self._ipopt.stats()
        return Solution(statistics["return_status"], statistics["success"], float(found["f"]), values)
