"""From a term's text to a syntax tree that can be run on columns."""

import ast
import re
from collections import Counter
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ...core.errors import MAX_PARAMETERS, InputError, suggestion
from .gaps import tolerated
from .names import as_python_reads
from .operators import guarded
from .transforms import STATEFUL

_TOKEN = re.compile(r"""`([^`]*)`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\"""")
_LIBRARIES = {"np": np, "pd": pd, "contr": TRANSFORMS["contr"]}


def missing_column(name: str, columns: Sequence[str]) -> InputError:
    spaced = [each for each in columns if not each.isidentifier() and name in re.split(r"\W+", each)]
    hint = f"For {spaced[0]!r}, write `{spaced[0]}` in backticks." if spaced else suggestion(name, columns)
    return InputError(f"There is no column {name!r}. {hint}")


def identifier(column: str) -> str:
    return f"_column_{column.encode().hex()}"


def python_tree(text: str) -> tuple[ast.Expression, dict[str, str]]:
    """The parsed expression, and the columns that its backticks stood for."""
    quoted = {identifier(match[1]): match[1] for match in _TOKEN.finditer(text) if match[1] is not None}
    try:
        source = _TOKEN.sub(lambda match: match[0] if match[1] is None else identifier(match[1]), text)
        return ast.parse(source.strip(), mode="eval"), quoted
    except SyntaxError as error:
        raise InputError(f"`{text}` is not valid Python: {error.msg}.") from None


class Resolver(ast.NodeTransformer):
    """Gives columns safe names, and routes stateful transforms and some operators through our own functions."""

    def __init__(self, quoted: dict[str, str], available: Sequence[str]) -> None:
        self.quoted, self.available = quoted, available
        self.columns: dict[str, str] = {}  # by identifier
        self.others: set[str] = set()
        self.calls: dict[str, ast.Call] = {}  # stateful ones, inner before outer
        self.coded: Counter[str] = Counter()  # how often each column is given straight to C()
        self.uses: Counter[str] = Counter()  # how often each is used at all
        self.tree: ast.AST = ast.Constant(None)

    @cached_property
    def tolerated(self) -> set[str]:
        return tolerated(self.tree, self.columns)

    def _spelt(self, name: str) -> str | None:
        """The column that Python reads as this name."""
        if name in self.available:
            return name
        return next((each for each in self.available if not each.isascii() and as_python_reads(each) == name), None)

    def _column(self, name: str) -> ast.Name:
        if name not in self.available:
            raise missing_column(name, self.available)
        self.columns[identifier(name)] = name
        self.uses[name] += 1
        return ast.Name(identifier(name), ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = self.quoted[node.id] if node.id in self.quoted else self._spelt(node.id)
        if name is not None:
            return self._column(name)
        self.others.add(node.id)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = self._spelt(ast.unparse(node))  # R's column names have dots
        if dotted is not None:
            return self._column(dotted)
        owner = getattr(node.value, "id", "")
        if owner in _LIBRARIES and hasattr(_LIBRARIES[owner], node.attr):  # even if a column is called np or pd
            self.others.add(owner)
            return node
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp | ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        return guarded(node)

    visit_UnaryOp = visit_BinOp

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        if isinstance(function, ast.Attribute):
            return self._method(node, function)
        if not isinstance(function, ast.Name):
            return self.generic_visit(node)
        if function.id == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        node.args = [self.visit(each) for each in node.args]
        node.keywords = [self.visit(each) for each in node.keywords]
        if function.id in STATEFUL:
            key = ast.unparse(node)
            node.args = [ast.Constant(key), ast.Constant(function.id), *node.args]
            node.func = ast.Name("_stateful", ast.Load())
            self.calls[key] = node
            return node
        self.others.add(function.id)
        first = node.args[0] if node.args else None
        if function.id == "C" and isinstance(first, ast.Name) and first.id in self.columns:
            self.coded[self.columns[first.id]] += 1
            node.args[0] = ast.Subscript(ast.Name("_raw", ast.Load()), ast.Constant(self.columns[first.id]), ast.Load())
        return node

    def _method(self, node: ast.Call, function: ast.Attribute) -> ast.AST:
        owner, name = function.value, function.attr
        types = name == "astype" and all(
            getattr(each, "id", "") in ("int", "float", "str", "bool") for each in node.args
        )
        if not node.keywords and (types or not node.args):  # so the owner is no library, and an argument no column
            function.value = self.visit(owner)
            return node
        if name == "fillna":
            node.func, node.args = ast.Name("_fillna", ast.Load()), [owner, *node.args]
        elif name == "add_categories" and isinstance(owner, ast.Attribute):
            node.func, node.args = ast.Name("_add_categories", ast.Load()), [owner.value, *node.args]
        elif name == "to_datetime" and getattr(owner, "id", "") == "pd":
            node.func = ast.Name("_to_datetime", ast.Load())
        else:
            return self.generic_visit(node)
        node.args = [self.visit(each) for each in node.args]
        node.keywords = [self.visit(each) for each in node.keywords]
        self.others.add("pd")
        return node


@lru_cache(maxsize=4 * MAX_PARAMETERS)
def resolve(text: str, available: tuple[str, ...]) -> tuple[ast.Expression, Resolver]:
    tree, quoted = python_tree(text)
    resolver = Resolver(quoted, available)
    resolver.tree = tree = ast.fix_missing_locations(resolver.visit(tree))
    return tree, resolver
