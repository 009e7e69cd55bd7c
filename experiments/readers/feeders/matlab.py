"""The little of MATLAB that MATPOWER cases use: tables of numbers, and arithmetic on their columns.

Expressions are parsed into Python's syntax tree and worked out here, node by node. Any other statement is refused.
"""

import ast
import operator
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

_COLUMNS = {
    "idx_bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN",
    "idx_brch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS",
    "idx_gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
}
INDEXES = {function: {name: at for at, name in enumerate(names.split(), 1)} for function, names in _COLUMNS.items()}
INDEXES["idx_bus"] = {"PQ": 1, "PV": 2, "REF": 3, "NONE": 4} | INDEXES["idx_bus"]
"""What each of MATPOWER's functions returns, in order, as far as the order is that of the columns."""
_FUNCTIONS = {"sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "tan": np.tan, "abs": np.abs}
_FUNCTIONS |= {"acos": np.arccos, "asin": np.arcsin, "atan": np.arctan}
# `.*` and `./` are written as `@` and `//`, which bind as they do.
_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.MatMult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.truediv,
    ast.Pow: operator.pow,
}
_PIECE = re.compile(
    r"""(?P<skip>^[ \t]*%\{[ \t]*\n.*?^[ \t]*%\}[ \t]*$|[%#][^\n]*|\.\.\.[^\n]*\n)"""
    r"""|(?<![\w)\]])'[^'\n]*'|"[^"\n]*"|[^\n%#'".;,()\[\]{}]+|.""",
    re.MULTILINE | re.DOTALL,
)
_MAX_EXPRESSION = 1000


class Script:
    """The `fields` of the struct that a case's function returns, and each one's text as it was `written`."""

    def __init__(self, text: str) -> None:
        self.fields: dict[str, Any] = {}
        self.written: dict[str, str] = {}
        self.changes: list[str] = []
        """The statements that changed a table after it was written."""
        self._struct = "mpc"
        self._names: dict[str, Any] = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan}
        for count, (line, statement) in enumerate(_statements(text)):
            if statement == "return":
                break
            try:
                with np.errstate(all="ignore"):
                    self._take(statement, first=count == 0)
            except (ValueError, SyntaxError, IndexError, TypeError, OverflowError, RecursionError) as error:
                why = str(error) if type(error) is ValueError else "only tables and arithmetic on them are read"
                fix = "write the final numbers with MATPOWER's `savecase`"
                shown = " ".join(statement[:200].split())[:60]
                raise ValueError(f"line {line}: cannot read `{shown}`: {why}; {fix}") from None

    def _take(self, statement: str, first: bool) -> None:
        target, _, value = (part.strip() for part in statement.partition("="))
        if first and (header := re.fullmatch(r"function\s*\[?\s*(\w+)\s*\]?", target)):
            self._struct = header[1]
        elif statement == "define_constants":
            self._names |= {name: at for names in INDEXES.values() for name, at in names.items()}
        elif value in INDEXES and target.startswith("["):
            self._names |= dict(zip(re.findall(r"\w+|~", target), INDEXES[value].values(), strict=False))
        elif field := re.fullmatch(rf"{self._struct}\.([\w.]+)", target):
            self.fields[field[1]], self.written[field[1]] = self._literal(value), value
        elif target.isidentifier() and target != self._struct and value:
            self._names[target] = self._literal(value)
        elif statement not in ("end", "endfunction"):
            table, place = self._place(_tree(target))
            result = self._value(_tree(value))
            if np.size(result) > 1 and np.shape(result) != table[place].shape:
                raise ValueError("the two sides differ in size")
            table[place] = result
            self.changes.append(" ".join(statement.split()))

    def _literal(self, text: str) -> Any:
        if text[:1] in ("'", '"', "{"):
            return text.strip("'\"")
        if not (text.startswith("[") and text.endswith("]")):
            return np.array(self._value(_tree(text)), float, ndmin=2)
        rows = [cells for row in re.split(r"[;\n]", text[1:-1]) if (cells := row.replace(",", " ").split())]
        for number, row in enumerate(rows, 1):
            if len(row) != len(rows[0]):
                raise ValueError(f"its row {number} has {len(row)} values, and the first has {len(rows[0])}")
        return np.array([[self._number(cell) for cell in row] for row in rows], float, ndmin=2)

    def _number(self, cell: str) -> float:
        try:
            return float(cell)
        except ValueError:
            return float(np.asarray(self._value(_tree(cell))).item())

    def _place(self, node: ast.expr) -> tuple[Any, Any]:
        """The table and the part of it that `mpc.bus(rows, columns)` means."""
        match node:
            case ast.Call(ast.Attribute() as name, [rows, columns], []):
                table = self._value(name)
                return table, np.ix_(self._indexes(rows, table.shape[0]), self._indexes(columns, table.shape[1]))
        raise SyntaxError

    def _indexes(self, node: ast.expr, size: int) -> Any:
        if isinstance(node, ast.Constant) and node.value is ...:
            return np.arange(size)
        numbers = np.ravel(self._value(node))
        if not ((numbers >= 1) & (numbers <= size) & (numbers % 1 == 0)).all() or len(numbers) > size:
            raise ValueError("an index is outside the table")
        return numbers.astype(int) - 1

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(int() | float() as number):
                return np.float64(number)
            case ast.Name(name):
                return _known(self._names, name)
            case ast.Attribute(ast.Name(self._struct), name):
                return _known(self.fields, name)
            case ast.List(items):
                return np.array([[np.asarray(self._value(item)).item() for item in items]])
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return self._value(operand) * (-1.0 if isinstance(sign, ast.USub) else 1.0)
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return _arithmetic(self._value(left), sign, self._value(right))
            case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS and name not in self._names:
                return _FUNCTIONS[name](self._value(argument))
        table, place = self._place(node)
        return table[place]


def _known(values: dict[str, Any], name: str) -> Any:
    if isinstance(values.get(name, ""), str):
        raise ValueError(f"{name} is not a number or a table here")
    return values[name]


def _arithmetic(left: Any, sign: ast.operator, right: Any) -> Any:
    tables = np.size(left) > 1, np.size(right) > 1
    algebra = {ast.Mult: all(tables), ast.Div: tables[1], ast.Pow: any(tables)}.get(type(sign))
    if algebra or (all(tables) and left.shape != right.shape):
        raise ValueError("matrix algebra is not read")
    return _OPERATORS[type(sign)](np.asarray(left, float), right)


def _tree(text: str) -> ast.expr:
    # MATLAB reads a^b^c from the left, and Python from the right.
    if len(text) > _MAX_EXPRESSION or re.search(r"\*\*|//|@|\^[^*/]*\^", text):
        raise SyntaxError
    text = re.sub(r"\[([\w\s,]*)\]", lambda names: f"[{','.join(names[1].replace(',', ' ').split())}]", text)
    if re.search(r"\[[^\]]*[^\w,\]]", text):  # In brackets, spaces decide whether a sign starts a new value.
        raise SyntaxError
    for theirs, ours in ((".*", "@"), ("./", "//"), ("^", "**"), (":", "...")):
        text = text.replace(theirs, ours)
    return ast.parse(text, mode="eval").body


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each with the line where it starts, and with no comments."""
    parts: list[str] = []
    depth, line, start = 0, 1, 1
    for match in _PIECE.finditer(text + "\n"):
        piece = match[0]
        depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
        if depth == 0 and piece in (";", ",", "\n"):
            if parts:
                yield start, "".join(parts).strip()
            parts = []
        elif parts or not (match["skip"] or piece.isspace()):
            start = start if parts else line
            parts.append(" " if match["skip"] else piece)
        line += piece.count("\n")
    if parts:
        raise ValueError(f"line {start}: a bracket is never closed; the file may be cut short")
