"""From libsbml's trees of MathML to ours."""

import itertools
import math
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from petrijax.errors import ModelError, suggest
from petrijax.formats.draft import ONE, ZERO, Draft, joined
from petrijax.formats.formulas import logarithm, remainder, truncated
from petrijax.formats.source import unsupported
from petrijax.model.expressions import MAX_DEPTH, TIME, Call, Expression, Name, Number, too_deep
from petrijax.model.parser import parse_expression

Names = Mapping[str, Expression]

# The keys are libsbml's types of node, without their AST_.
_CONSTANTS: dict[str, Expression] = {"CONSTANT_TRUE": ONE, "CONSTANT_FALSE": ZERO}
_CONSTANTS |= {"CONSTANT_E": Number(math.e), "CONSTANT_PI": Number(math.pi), "NAME_TIME": TIME}
_CHAINS = {"PLUS": "+", "TIMES": "*", "LOGICAL_AND": "and", "LOGICAL_OR": "or"}
_CHAINS |= {"FUNCTION_MIN": "min", "FUNCTION_MAX": "max"}
_RELATIONS = {"EQ": "==", "NEQ": "!=", "LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">="}
_UNARY = {"MINUS": "neg", "LOGICAL_NOT": "not", "FUNCTION_CEILING": "ceil", "FUNCTION_LN": "log"}
_UNARY |= {
    f"FUNCTION_{op.upper()}": op for op in ("abs", "exp", "floor", "sin", "cos", "tan", "tanh")
}
_BINARY: dict[str, Callable[[Expression, Expression], Expression]] = {
    "MINUS": lambda a, b: Call("+", (a, Call("neg", (b,)))),
    "DIVIDE": lambda a, b: Call("/", (a, b)),
    "POWER": lambda a, b: Call("**", (a, b)),
    "FUNCTION_POWER": lambda a, b: Call("**", (a, b)),
    "FUNCTION_ROOT": lambda degree, a: Call("**", (a, Call("/", (ONE, degree)))),
    "FUNCTION_LOG": logarithm,
    "FUNCTION_REM": remainder,
    "FUNCTION_QUOTIENT": lambda a, b: truncated(Call("/", (a, b))),
    "LOGICAL_IMPLIES": lambda a, b: Call("or", (Call("not", (a,)), b)),
}
_COSH = "(exp(x) + exp(-x))/2"
# The functions that our expressions lack, in terms of those they have.
_COMPOSED = {
    "SEC": "1/cos(x)",
    "CSC": "1/sin(x)",
    "COT": "cos(x)/sin(x)",
    "COSH": _COSH,
    "SINH": f"tanh(x)*({_COSH})",
    "SECH": f"1/({_COSH})",
    "CSCH": f"1/(tanh(x)*({_COSH}))",
    "COTH": "1/tanh(x)",
    "ARCTAN": "atan(x)",
    "ARCCOT": "atan(1/x)",
    "ARCSIN": "2*atan(x/(1 + sqrt(1 - x*x)))",
    "ARCCOS": "2*atan(sqrt((1 - x)/(1 + x)))",
    "ARCCSC": "2*atan(1/x/(1 + sqrt(1 - 1/(x*x))))",
    "ARCSEC": "2*atan(sqrt((x - 1)/(x + 1)))",
    "ARCSINH": "log(x + sqrt(x*x + 1)) if x >= 0 else -log(sqrt(x*x + 1) - x)",
    "ARCCOSH": "log(x + sqrt(x*x - 1))",
    "ARCTANH": "log((1 + x)/(1 - x))/2",
    "ARCSECH": "log((1 + sqrt(1 - x*x))/x)",
    "ARCCSCH": "log(1/x + sqrt(1/(x*x) + 1))",
    "ARCCOTH": "log((x + 1)/(x - 1))/2",
    "FACTORIAL": "*".join(f"({n} if x >= {n} else 1)" for n in range(2, 171)),  # 171! overflows
}
_REPEATING = ("FUNCTION_REM", "FUNCTION_QUOTIENT")  # these state their operands several times


def real(value: float) -> Number:
    """A number of the file. Expressions hold no infinity, so the largest float stands for it."""
    if math.isnan(value):
        raise unsupported("values that are not a number")
    return Number(max(-sys.float_info.max, min(float(value), sys.float_info.max)))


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
            return real(node.getValue())
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind == "NAME":
            if node.getName() not in names:
                raise ModelError(
                    f"unknown name {node.getName()!r}; {suggest(node.getName(), names)}"
                )
            return names[node.getName()]
        if kind == "FUNCTION_DELAY":
            raise unsupported("SBML delays", "a formula may not read an earlier time")
        args = [self.translate(child, names, depth + 1) for child in _operands(node, kind)]
        if kind == "FUNCTION":
            return self.call(node.getName(), args, depth)
        if (text := _COMPOSED.get(kind.removeprefix("FUNCTION_"))) and len(args) == 1:
            return self.draft.substitute(parse_expression(text), {"x": args[0]})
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
    if kind == "LOGICAL_XOR":
        truths = [Call("!=", (arg, ZERO)) for arg in args]
        return Call("==", (Call("mod", (joined("+", [ZERO, *truths]), Number(2))), ONE))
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
