"""The matrices of a MATPOWER case file, which is never run.

Beyond literal values, a few forms of statement are recognised: those with which the distribution cases convert kW and
ohms. Any other statement is refused, as it might change the grid.

powerio reads such files too, but it evaluates only the commonest conversion, takes no cell such as 50/3, and passes
over a statement such as `mpc = scale_load(2, mpc)` without a word.
"""

import ast
import operator
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from flexloop.arrays import Floats
from flexloop.errors import InputError

_COLUMNS = {
    "bus": ["BUS_I", "BUS_TYPE", "PD", "QD", "GS", "BS", "BUS_AREA", "VM", "VA", "BASE_KV", "ZONE", "VMAX", "VMIN"],
    "gen": ["GEN_BUS", "PG", "QG", "QMAX", "QMIN", "VG", "MBASE", "GEN_STATUS", "PMAX", "PMIN"],
    "brch": ["F_BUS", "T_BUS", "BR_R", "BR_X", "BR_B", "RATE_A", "RATE_B", "RATE_C", "TAP", "SHIFT", "BR_STATUS"],
}
_BUS_TYPES = ["PQ", "PV", "REF", "NONE"]
# Version 1 of the format has these as plain variables.
_MATRICES = ("baseMVA", "bus", "gen", "branch", "areas", "area", "gencost")
# The last two are PowerModels' additions, which would be part of the grid.
_READ = ("baseMVA", "bus", "gen", "branch", "gencost", "dcline", "switch", "storage")
_FUNCTIONS = {"sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "tan": np.tan, "acos": np.arccos, "asin": np.arcsin}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_LONGEST_FORMULA = 300
_CONTINUED = "\v"  # stands for "..." and its line end: a space that still counts as a line
_STRING_OR_COMMENT = re.compile(r"""('[^'\n]*'|"[^"\n]*")|[%#].*|(\.\.\..*\n)""")
_SELECTION = r"(\w+)\.(\w+)\s*\(\s*(:|\d+)\s*,\s*(\w+|\[[\w\s,]+\])\s*\)"


class _UnknownError(Exception):
    """A statement has none of the recognised forms."""


def read_script(text: str) -> dict[str, Floats]:
    """The fields that describe the grid. A problem's message begins with its line."""
    case, statements = _Case(), _statements(text)
    for line, statement in statements:
        try:
            if statement in ("return", "end", "endfunction"):
                break
            if switch := re.fullmatch(r"if\b\s*(.+)", statement):
                _skip_block(case.value(switch[1]), statements)
            else:
                case.take(statement)
        except _UnknownError:
            shown = " ".join(statement[:200].split())
            raise InputError(
                f"line {line}: flexloop runs no code, and does not recognise `{shown[:80]}`. "
                "Load the case in MATPOWER and write it out with savecase."
            ) from None
        except InputError as error:
            raise InputError(f"line {line}: {error}") from None
    return case.fields


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each with its first line, without comments, and with its strings emptied."""
    text = _STRING_OR_COMMENT.sub(lambda m: "''" if m[1] else _CONTINUED if m[2] else "", _without_block_comments(text))
    line, start, depth = 1, 0, 0
    for mark in re.finditer(r"[][(){};,\n]", text + "\n"):
        depth += (mark[0] in "[({") - (mark[0] in "])}")
        if depth <= 0 and mark[0] in ";,\n":
            part, start, depth = text[start : mark.end()], mark.end(), 0
            if statement := part.removesuffix(mark[0]).strip():
                yield line, statement
            line += part.count("\n") + part.count(_CONTINUED)
    if depth:
        raise InputError(f"line {line}: a bracket opens here and is never closed. Is the file cut short?")


def _without_block_comments(text: str) -> str:
    lines, depth = text.split("\n"), 0
    for k, line in enumerate(lines):
        depth += line.strip() in ("%{", "#{")
        if depth:
            depth -= line.strip() in ("%}", "#}")
            lines[k] = ""
    return "\n".join(lines)


def _skip_block(condition: Floats, statements: Iterator[tuple[int, str]]) -> None:
    """Passes over an `if` that a flag in the file has switched off."""
    for _, statement in () if condition.any() else statements:
        if statement in ("end", "endif"):
            return
        if re.match(r"(if|else|elseif|for|parfor|while|switch|try)\b", statement):
            break
    raise _UnknownError


class _Case:
    """The fields and the named numbers that the statements so far have set."""

    def __init__(self) -> None:
        self.fields: dict[str, Floats] = {}
        self._numbers = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
        self._struct: str | None = None

    def take(self, statement: str) -> None:
        target, _, formula = (part.strip() for part in statement.partition("="))
        if re.match(r"function\b", target) and not self.fields:
            self._struct = named[1] if (named := re.fullmatch(r"function[\s\[]+(\w+)[\s\]]*", target)) else None
        elif statement == "define_constants":
            for names in (_BUS_TYPES, *_COLUMNS.values()):
                self._numbers |= {name: k for k, name in enumerate(names, 1)}
        elif (table := re.fullmatch(r"idx_(bus|gen|brch|cost)", formula)) and re.fullmatch(r"\[[\w\s,~]*\]", target):
            # These functions hand out numbers by position, whatever the caller names them.
            numbers = [*range(1, 5 * (table[1] == "bus")), *range(1, len(_COLUMNS.get(table[1], ())) + 1)]
            self._numbers |= dict(zip(re.findall(r"[\w~]+", target), numbers, strict=False))
        elif selection := re.fullmatch(_SELECTION, target):
            matrix, cells = self._select(selection)
            if (value := self.value(formula)).size > 1 and value.shape != matrix[cells].shape:
                raise _UnknownError
            matrix[cells] = value
        elif field := re.fullmatch(r"(\w+)\.([\w.]+)", target):
            self._require_struct(field[1])
            self._set(field[2], formula)
        elif target in _MATRICES and self._struct is None:
            self._set(target, formula)
        elif target.isidentifier() and target != self._struct and (value := self.value(formula)).size == 1:
            self._numbers[target] = value.item()
        else:
            raise _UnknownError

    def value(self, formula: str) -> Floats:
        """Of arithmetic on numbers, and on columns of the matrices."""
        known = {name: np.array(number, float) for name, number in self._numbers.items() if name in formula}

        def named(value: Floats) -> str:
            known[name := f"_{len(known)}"] = value
            return name

        def selected(selection: re.Match[str]) -> str:
            matrix, cells = self._select(selection)
            return named(matrix[cells])

        # Unlike Python, MATLAB reads a^b^c from the left.
        if len(formula) > _LONGEST_FORMULA or re.search(r"\*\*|\^[^*/]*\^", formula):
            raise _UnknownError
        formula = re.sub(_SELECTION, selected, formula)
        if "baseMVA" in self.fields:
            base = rf"\b{self._struct}\.baseMVA\b" if self._struct else r"\bbaseMVA\b"
            formula = re.sub(base, named(self.fields["baseMVA"]), formula)
        formula = re.sub(r"\.(?=[*/^])", "", " ".join(formula.split())).replace("^", "**")
        try:
            with np.errstate(all="ignore"):
                return _evaluate(ast.parse(formula, mode="eval").body, known)
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise _UnknownError from None

    def _require_struct(self, name: str) -> None:
        self._struct = self._struct or name
        if name != self._struct:
            raise _UnknownError

    def _set(self, name: str, formula: str) -> None:
        matrix = re.fullmatch(r"\[([^][]*)\]", formula)
        if name in _READ:
            self.fields[name] = self._matrix(name, matrix[1]) if matrix else np.array(self.value(formula), ndmin=2)
        elif not re.fullmatch(r"(?s)\[.*\]'?|\{.*\}'?|('')+", formula):
            self.value(formula)

    def _matrix(self, name: str, body: str) -> Floats:
        rows = [cells for row in re.split(r"[;\n]", body) if (cells := row.replace(",", " ").split())]
        for k, row in enumerate(rows):
            if len(row) != len(rows[0]):
                raise InputError(f"row {k + 1} of mpc.{name} has {len(row)} values, and row 1 has {len(rows[0])}.")
        return np.array([[self._cell(name, k, cell) for cell in row] for k, row in enumerate(rows)], float, ndmin=2)

    def _cell(self, name: str, row: int, cell: str) -> float:
        try:
            return float(cell)
        except ValueError:
            try:
                return float(self.value(cell).item())
            except (_UnknownError, ValueError):
                raise InputError(f"row {row + 1} of mpc.{name} holds {cell[:40]!r}, which is no number.") from None

    def _select(self, selection: re.Match[str]) -> tuple[Floats, tuple[slice, list[int]]]:
        """A matrix, and its cells that a term such as mpc.bus(:, [PD, QD]) names."""
        struct, name, row, listed = selection.groups()
        self._require_struct(struct)
        if (matrix := self.fields.get(name)) is None:
            raise _UnknownError
        columns = [
            float(word) if word.isdecimal() else self._numbers.get(word, 0) for word in re.findall(r"\w+", listed)
        ]
        inside = all(column in range(1, matrix.shape[1] + 1) for column in columns)
        if not inside or (row != ":" and not 0 < float(row) <= len(matrix)):
            raise _UnknownError
        rows = slice(None) if row == ":" else slice(int(row) - 1, int(row))
        return matrix, (rows, [int(column) - 1 for column in columns])


def _evaluate(node: ast.expr, known: dict[str, Floats]) -> Floats:
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.array(float(number))
        case ast.Name(id=name) if name in known:
            return known[name]
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
            return np.asarray(_OPERATORS[type(sign)](_evaluate(operand, known)))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
            return np.asarray(_FUNCTIONS[name](_evaluate(argument, known)))
        case ast.BinOp(op=sign) if type(sign) in _OPERATORS:
            left, right = _evaluate(node.left, known), _evaluate(node.right, known)
            if left.size == 1 or right.size == 1:  # between two matrices, MATLAB would mean matrix algebra
                return np.asarray(_OPERATORS[type(sign)](left, right))
    raise _UnknownError
