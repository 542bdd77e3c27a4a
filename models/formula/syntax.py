"""Check a formula against the allowed transforms, and hide awkward column names from formulaic.

formulaic evaluates formulas as Python, and a formula may come from a saved file. So every word
must be a column or an allowed name before formulaic parses it, and every expression must be
plain arithmetic on those before formulaic evaluates it.
"""

import ast
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError

from ...datasets.errors import InputError, unknown

_NUMPY = (
    "abs absolute arcsin arcsinh arctan arctanh cbrt ceil clip cos cosh exp exp2 expm1 floor log "
    "log10 log1p log2 maximum minimum power sign sin sinh sqrt square tan tanh where"
)
_FORMULAIC = (
    "I C bs cr cc poly center scale standardize log log2 log10 exp Treatment Sum Helmert Diff Poly "
    "contr.treatment contr.sum contr.helmert contr.diff contr.poly"
)
TRANSFORMS = frozenset([*_FORMULAIC.split(), *(f"np.{name}" for name in _NUMPY.split())])
_CONSTANTS = {"True", "False", "None", "np.pi", "np.e"}
_KEYWORDS = {
    *("base", "center", "constraints", "contrasts", "ddof", "degree", "df", "extrapolation"),
    *("include_intercept", "knots", "levels", "lower_bound", "raw", "reference", "scale"),
    "upper_bound",
}
_NODES = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.unaryop, ast.cmpop),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr),
)
_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]*)`
      | Q\(\s*(?P<mark>["'])(?P<patsy>.*?)(?P=mark)\s*\)
      | (?P<plain>"[^"\\`]*"|'[^'\\`]*'|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))
      | (?P<word>\w[\w.]*)(?=\s*(?P<next>\(|=(?!=))?)
      | (?P<dot>\.)
      | (?P<stray>[^-+*/:~^%&|<>=!,()\[\]{}\s])""",
    re.VERBOSE,
)
_ALIAS = re.compile(r"_v(\d+)_")


@dataclass(frozen=True)
class SafeFormula:
    """A parsed formula in which column number i of `columns` is called `_vi_`."""

    lhs: Any
    rhs: Any
    columns: list[str]

    def alias(self, column: str) -> str:
        return f"_v{self.columns.index(column)}_"

    def restore(self, text: object) -> str:
        """The text with the user's column names back in place."""
        return _ALIAS.sub(lambda match: self.columns[int(match[1])], str(text))

    def columns_in(self, part: object) -> list[str]:
        return [self.columns[int(i)] for i in dict.fromkeys(_ALIAS.findall(str(part)))]


def parse(
    formula: str, available: Sequence[str], reserved: Collection[str] = (), *, smooth: bool = False
) -> SafeFormula:
    """Parse `response ~ terms`. A dot stands for every column but the response and `reserved`.

    With `smooth`, a term may be `s(expression)`.
    """
    if not isinstance(formula, str) or "~" not in formula:
        shown = repr(formula) if isinstance(formula, str) else f"a {type(formula).__name__}"
        raise InputError(f"The formula must be text such as 'y ~ x1 + x2', not {shown}.")
    columns: list[str] = []
    response: list[str] = []

    def alias(column: str, position: int) -> str:
        if column not in available:
            raise _unknown_column(column, formula, available)
        if column not in columns:
            columns.append(column)
        if "~" not in _TOKEN.sub("", formula[:position]):
            response.append(column)
        return f"_v{columns.index(column)}_"

    def rewrite(token: re.Match[str]) -> str:
        word, start = token["word"], token.start()
        if token["stray"]:
            raise _unknown_column(token["stray"], formula, available)
        if token["plain"]:
            return token[0]
        if token["dot"]:
            rest = [c for c in available if c not in response and c not in reserved]
            return f"({' + '.join(alias(column, start) for column in rest) or 1})"
        if word is None:
            return alias(token["quoted"] or token["patsy"], start)
        if (word, token["next"]) == ("s", "("):
            if not smooth:
                raise InputError(
                    "This model takes no s() terms. Use bs(x, df=5) for a fixed spline, "
                    "or AdditiveModel to learn a curve."
                )
            return word
        if token["next"]:
            what, valid = (
                ("transform", TRANSFORMS) if token["next"] == "(" else ("argument", _KEYWORDS)
            )
            if word not in valid:
                raise _needs_backticks(formula, available) or unknown(what, word, sorted(valid))
            return word
        if word not in available and (word in _CONSTANTS or word in TRANSFORMS):
            return word
        return alias(word, start)

    rewritten = _TOKEN.sub(rewrite, formula)
    try:
        parsed = Formula(rewritten)
    except (FormulaicError, SyntaxError) as error:
        cause = SafeFormula(None, None, columns).restore(str(error).splitlines()[0])
        raise _needs_backticks(formula, available) or InputError(
            f"The formula {formula!r} cannot be parsed: {cause}"
        ) from None
    sides = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
    if any(side is None or isinstance(side, tuple) for side in sides) or len(parsed.lhs) != 1:
        raise InputError(f"The formula {formula!r} must have one response, one '~' and no '|'.")
    safe = SafeFormula(parsed.lhs, parsed.rhs, columns)
    for term in (*safe.lhs, *safe.rhs):
        for factor in term.factors:
            node = ast.parse(factor.expr, mode="eval").body
            if any(getattr(part, "id", None) == "s" for part in ast.walk(node)):
                node = _smooth_argument(node, len(term.factors) == 1 and term in safe.rhs)
            if not _is_plain(node):
                raise InputError(
                    f"{safe.restore(factor.expr)!r} is not allowed in a formula. "
                    "Compute it as a column of the table first."
                )
    return safe


def _smooth_argument(node: ast.expr, alone: bool) -> ast.expr:
    match node:
        case ast.Call(ast.Name("s"), [inner], []) if alone and _ALIAS.search(ast.unparse(inner)):
            return inner
    raise InputError(
        "s() must be a term of its own with one predictor inside, such as s(x) or s(np.log(x)). "
        "It takes no options or interactions."
    )


def _is_plain(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        return ast.unparse(node) in TRANSFORMS | _CONSTANTS
    if isinstance(node, ast.Call) and ast.unparse(node.func) not in TRANSFORMS:
        return False
    if isinstance(node, ast.BinOp):
        # Repeated text or lists, and towers of powers, could take any amount of memory.
        for side in (node.left, node.right):
            if isinstance(side, ast.List | ast.Tuple) or isinstance(getattr(side, "value", 0), str):
                return False
        if isinstance(node.op, ast.Pow) and not _ALIAS.search(ast.unparse(node)):
            parts = (node.left, getattr(node.right, "operand", node.right))
            return all(isinstance(p, ast.Constant) and len(repr(p.value)) < 5 for p in parts)
    return isinstance(node, _NODES) and all(map(_is_plain, ast.iter_child_nodes(node)))


def _unknown_column(name: str, formula: str, available: Sequence[str]) -> InputError:
    return _needs_backticks(formula, available) or unknown("column", name, available)


def _needs_backticks(formula: str, available: Sequence[str]) -> InputError | None:
    bare = re.sub(r"`[^`]*`", "", formula)
    for column in sorted(available, key=len, reverse=True):
        if column.strip() and not re.fullmatch(r"[\w.]+", column) and column in bare:
            return InputError(f"Write the column {column!r} in backticks: `{column}`.")
    return None
