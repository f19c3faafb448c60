"""From libsbml's trees of MathML to ours."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from petrijax.errors import ModelError, suggest
from petrijax.formats.draft import ONE, ZERO, Draft, joined
from petrijax.formats.formulas import logarithm, number, remainder, truncated
from petrijax.formats.source import unsupported
from petrijax.model.expressions import MAX_DEPTH, Call, Expression, Name, Number, too_deep

Names = Mapping[str, Expression]

# The keys are libsbml's types of node, without their AST_.
_CONSTANTS = {"CONSTANT_TRUE": ONE, "CONSTANT_FALSE": ZERO}
_CONSTANTS |= {"CONSTANT_E": Number(math.e), "CONSTANT_PI": Number(math.pi)}
_CHAINS = {"PLUS": "+", "TIMES": "*", "LOGICAL_AND": "and", "LOGICAL_OR": "or"}
_CHAINS |= {"FUNCTION_MIN": "min", "FUNCTION_MAX": "max"}
_RELATIONS = {"EQ": "==", "NEQ": "!=", "LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">="}
_UNARY = {"MINUS": "neg", "LOGICAL_NOT": "not", "FUNCTION_CEILING": "ceil", "FUNCTION_LN": "log"}
_UNARY |= {f"FUNCTION_{op.upper()}": op for op in ("abs", "exp", "floor")}
_BINARY: dict[str, Callable[[Expression, Expression], Expression]] = {
    "MINUS": lambda a, b: Call("+", (a, Call("neg", (b,)))),
    "DIVIDE": lambda a, b: Call("/", (a, b)),
    "POWER": lambda a, b: Call("**", (a, b)),
    "FUNCTION_POWER": lambda a, b: Call("**", (a, b)),
    "FUNCTION_ROOT": lambda degree, a: Call("**", (a, Call("/", (ONE, degree)))),
    "FUNCTION_LOG": logarithm,
    "FUNCTION_REM": remainder,
    "FUNCTION_QUOTIENT": lambda a, b: truncated(Call("/", (a, b))),
}
_REPEATING = ("FUNCTION_REM", "FUNCTION_QUOTIENT")  # these state their operands several times


class Translator:
    """Translates a model's formulas, with the calls of its `functions` written out."""

    def __init__(self, libsbml: Any, functions: Iterable[Any], draft: Draft) -> None:
        self.kinds = {code: name[4:] for name, code in vars(libsbml).items() if name[:4] == "AST_"}
        self.functions = {function.getId(): function for function in functions}
        self.bodies: dict[str, Expression] = {}
        self.draft = draft

    def translate(self, node: Any, names: Names, depth: int = 0) -> Expression:
        if node is None:
            raise ModelError("its formula is missing")
        if depth > MAX_DEPTH:
            raise too_deep()
        kind = self.kinds.get(node.getType(), "")
        if node.isNumber() or kind == "NAME_AVOGADRO":
            return number(repr(node.getValue()))
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind == "NAME":
            if node.getName() not in names:
                raise ModelError(
                    f"unknown name {node.getName()!r}; {suggest(node.getName(), names)}"
                )
            return names[node.getName()]
        if kind == "NAME_TIME":
            raise unsupported("rates that depend on time")
        args = [self.translate(child, names, depth + 1) for child in _operands(node, kind)]
        if kind == "FUNCTION":
            return self.call(node.getName(), args, depth)
        if (result := _operation(kind, args)) is None:
            name = kind.removeprefix("FUNCTION_").lower()
            raise unsupported(f"the function {name!r} of {len(args)} argument(s)")
        return self.draft.count_terms(result) if kind in _REPEATING else result

    def call(self, name: str, args: list[Expression], depth: int) -> Expression:
        function = self.functions.get(name)
        if function is None or function.getNumArguments() != len(args):
            raise ModelError(f"no function {name!r} of {len(args)} argument(s) is defined")
        formal = [function.getArgument(index).getName() for index in range(len(args))]
        if name not in self.bodies:
            names = {each: Name(each) for each in formal}
            self.bodies[name] = self.translate(function.getBody(), names, depth + 1)
        return self.draft.substitute(self.bodies[name], dict(zip(formal, args, strict=True)))


def _operands(node: Any, kind: str) -> list[Any]:
    """A node's children. libsbml nests a long sum or product in pairs, which this undoes."""
    operands, pending = [], [node]
    while pending:
        part = pending.pop()
        if part is node or (kind in _CHAINS and part.getType() == node.getType()):
            pending += map(part.getChild, reversed(range(part.getNumChildren())))
        else:
            operands.append(part)
    return operands


def _operation(kind: str, args: list[Expression]) -> Expression | None:
    if kind in _CHAINS:
        return joined(_CHAINS[kind], args or [ONE if kind in ("TIMES", "LOGICAL_AND") else ZERO])
    if kind in _UNARY and len(args) == 1:
        return Call(_UNARY[kind], tuple(args))
    if kind in _BINARY and len(args) == 2:
        return _BINARY[kind](*args)
    if (op := _RELATIONS.get(kind.removeprefix("RELATIONAL_"))) and len(args) > 1:
        return joined("and", [Call(op, pair) for pair in itertools.pairwise(args)])
    if kind == "FUNCTION_PIECEWISE" and args:
        # Without an `otherwise` the last piece may not apply, and the reaction then does not fire.
        value = args[-1] if len(args) % 2 else ZERO
        for chosen, condition in reversed(list(zip(args[::2], args[1::2], strict=False))):
            value = Call("if", (condition, chosen, value))
        return value
    return None
