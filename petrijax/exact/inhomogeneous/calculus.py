"""Derivatives of expressions as expressions, which the host can evaluate and bound without JAX."""

from petrijax.model.expressions import Call, Expression, Number, Opaque, rewrite, walk

ZERO, ONE = Number(0.0), Number(1.0)


def without_mod(expression: Expression) -> Expression:
    """The same with `floor` in place of `mod`, so that every jump is a `floor` or a comparison."""

    def written(part: Expression) -> Expression:
        match part:
            case Call("mod", (a, b)):
                return difference(a, Call("*", (b, Call("floor", (Call("/", (a, b)),)))))
        return part

    return rewrite(expression, written)


def difference(a: Expression, b: Expression) -> Expression:
    return Call("+", (a, Call("neg", (b,))))


def derivative(expression: Expression, by: Expression) -> Expression:
    """By a name or `TIME`, between the jumps of an expression that has no `mod`."""
    if expression == by:
        return ONE
    if not isinstance(expression, Call) or by not in walk(expression):
        return ZERO
    op, args = expression.op, expression.args
    match op:
        case "if":
            return _either(args[0], derivative(args[1], by), derivative(args[2], by))
        case "min" | "max" if args[1:]:
            others = Call(op, args[1:])
            is_first = Call("<=" if op == "min" else ">=", (args[0], others))
            return _either(is_first, derivative(args[0], by), derivative(others, by))
    terms = []
    for index, arg in enumerate(args):
        outer, inner = _partial(expression, index), derivative(arg, by)
        if ZERO not in (outer, inner):
            # An infinitely steep function of something that stands still does not move.
            term = Call("*", (outer, inner))
            terms.append(_either(inner, term, ZERO) if op in ("sqrt", "**") else term)
    return Call("+", tuple(terms)) if terms[1:] else [*terms, ZERO][0]


def _partial(call: Call, index: int) -> Expression:
    """The derivative by one of the arguments."""
    args, a = call.args, call.args[0]
    match call.op:
        case Opaque() as function:
            return Call(function.slope(), (Number(float(index)), *args))
        case "+" | "min" | "max":
            return ONE
        case "neg":
            return Number(-1.0)
        case "*":
            return Call("*", (ONE, *args[:index], *args[index + 1 :]))
        case "/":
            return Call("/", (Call("neg", (call,)) if index else ONE, args[1]))
        case "**" if index:
            return _either(a, Call("*", (call, Call("log", (a,)))), ZERO)
        case "**":
            lower = Call("**", (a, difference(args[1], ONE)))
            return _either(args[1], Call("*", (args[1], lower)), ZERO)
        case "abs":
            return _either(Call("<", (a, ZERO)), Number(-1.0), ONE)
        case "exp":
            return call
        case "log":
            return Call("/", (ONE, a))
        case "sqrt":
            return Call("/", (Number(0.5), call))
        case "sin":
            return Call("cos", args)
        case "cos":
            return Call("neg", (Call("sin", args),))
        case "tan":
            return Call("+", (ONE, Call("*", (call, call))))
        case "atan":
            return Call("/", (ONE, Call("+", (ONE, Call("*", (a, a))))))
        case "tanh":
            return difference(ONE, Call("*", (call, call)))
    return ZERO  # a condition or a rounding


def _either(condition: Expression, chosen: Expression, otherwise: Expression) -> Expression:
    return chosen if chosen == otherwise else Call("if", (condition, chosen, otherwise))
