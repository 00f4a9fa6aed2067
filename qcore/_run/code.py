"""Digests of what a function's code says, whatever its layout, comments and docstring."""

import ast
import dis
import functools
import linecache
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType

from qcore._errors import muted
from qcore._run.fingerprint import fingerprint

SOURCE = "source"
# Bytecode means nothing outside the interpreter that compiled it.
BYTECODE = "-".join(map(str, [sys.implementation.name, *sys.version_info, sys.flags.optimize]))
# Fields of the syntax tree that change no result, or that differ between versions of Python.
_IGNORED = frozenset(["ctx", "kind", "type_comment", "annotation", "returns", "type_params"])


def code_digests(function: FunctionType) -> dict[str, str]:
    """One of its bytecode, and if its source is at hand, one that every Python agrees on."""
    code = function.__code__
    digests = {BYTECODE: fingerprint(_instructions(code))}
    if (node := _definition(function)) is not None:
        digests[SOURCE] = fingerprint(_outline(node))
    return digests


def names_read(code: CodeType) -> tuple[list[str], list[str]]:
    """The globals that the code reads, and every name that it may read as an attribute."""
    steps = (step for part in _nested(code) for step in dis.get_instructions(part))
    read = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    return sorted(read), sorted({name for part in _nested(code) for name in part.co_names})


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _instructions(code: CodeType) -> list[object]:
    def operand(value: object) -> object:
        if isinstance(value, CodeType):
            return _instructions(value)
        return sorted(map(repr, value)) if isinstance(value, frozenset) else repr(value)

    steps = [
        (step.opname, operand(step.argval) if step.opcode in dis.hasconst else step.arg)
        for step in dis.get_instructions(code)
    ]
    return [code.co_varnames, code.co_freevars, code.co_names, steps]


@functools.lru_cache(maxsize=8)
def _parsed(text: str) -> tuple[ast.Module, list[CodeType]] | None:
    try:
        with muted():
            return ast.parse(text), list(_nested(compile(text, "", "exec", dont_inherit=True)))
    except (SyntaxError, ValueError):
        return None


def _definition(function: FunctionType) -> ast.AST | None:
    """Its place in the syntax tree, unless the file is gone or has changed since it was loaded."""
    code = function.__code__
    linecache.checkcache(code.co_filename)
    parsed = _parsed("".join(linecache.getlines(code.co_filename, function.__globals__)))
    if parsed is None or code not in parsed[1]:
        return None
    starts = [(line, column) for line, _, column, end in code.co_positions() if line and end]
    found: ast.AST | None = None
    for node in ast.walk(parsed[0]):  # outer ones first
        if isinstance(node, ast.FunctionDef) and node.name == code.co_name:
            lines = [node.lineno, *(decorator.lineno for decorator in node.decorator_list)]
            if min(lines) == code.co_firstlineno:
                found = node
        elif isinstance(node, ast.Lambda) and node.lineno == code.co_firstlineno:
            first = node.body.lineno, node.body.col_offset
            last = node.body.end_lineno, node.body.end_col_offset
            if code.co_name == "<lambda>" and starts and all(first <= at < last for at in starts):
                found = node
    return found


def _outline(node: object) -> object:
    if isinstance(node, list):
        return [_outline(item) for item in node if not _says_nothing(item)]
    if not isinstance(node, ast.AST):
        return repr(node)
    fields = {
        name: _outline(value)
        for name, value in ast.iter_fields(node)
        if name not in _IGNORED and value is not None and value != []
    }
    return type(node).__name__, sorted(fields.items())


def _says_nothing(node: object) -> bool:
    """Whether it is a docstring, or some other constant that stands as a statement."""
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
