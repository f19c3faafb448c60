"""The formulas that GreatSPN's two formats share: counts, rates, densities and measures."""

import re
from collections.abc import Iterable
from functools import partial

from petrijax.errors import ModelError
from petrijax.formats.draft import ONE, Draft, Transition, joined
from petrijax.formats.formulas import NUMBER, Function, Language, is_whole, truncated
from petrijax.formats.source import unsupported
from petrijax.model.expressions import (
    COMPARISONS,
    PLAIN_NAME,
    Call,
    Expression,
    Name,
    rewrite,
    walk,
)

# GreatSPN's names for our families. Its arguments come in our order, except for Erlang's.
DENSITIES = {
    "det": "I",
    "uniform": "Uniform",
    "triangular": "Triangular",
    "erlang": "Erlang",
    "truncated_exponential": "TruncatedExp",
    "pareto": "Pareto",
}

_X = Call("x", ())  # the variable of a density
_INDICATOR = "indicator"  # R[a, b], which is 1 between its arguments
_WHOLE_QUOTIENT = "//"  # until it is known whether a count or a real number is wanted
_EXTERNAL = re.compile(r"\A\s*FN:|\b(?:Call|FromList|FromTable|FromTimeTable|FBA)\s*\[")
_TERM = re.compile(
    rf"\s*+([-+]?)\s*+(?:({NUMBER}|{PLAIN_NAME})[\s*]*)??([PpEe])\{{([^{{}}]*+)\}}\s*+"
)


class Formulas:
    """Reads as GreatSPN's solvers do: whole numbers divide as such in counts and comparisons."""

    def __init__(
        self, draft: Draft, places: Iterable[str], constants: Iterable[str], integers: Iterable[str]
    ) -> None:
        self.draft = draft
        tokens = {f"#{place}": Name(place) for place in places}
        self.whole = {*(place.name for place in tokens.values()), *integers}
        names: dict[str, Expression] = {**tokens, **{name: Name(name) for name in constants}}
        functions: dict[str, Function] = {"Fract": (2, self._divide)}
        self._plain = Language(draft, names, functions, self._divide, _truncating)
        self._densities = Language(
            draft, {"x": _X} | names, functions | _density_functions(), self._divide, _truncating
        )

    def count(self, text: str) -> Expression:
        """A marking, a multiplicity, a priority, a number of servers or a guard."""
        expression = _truncating(_parse(self._plain, text))
        is_repeated = isinstance(expression, Call) and expression.size > len(text)
        return self.draft.count_terms(expression) if is_repeated else expression

    def real(self, text: str) -> Expression:
        """A rate or a weight."""
        return _dividing(_parse(self._plain, text))

    def density(self, name: str, text: str) -> Expression:
        """The delay of the transition `name`."""
        density = _dividing(_parse(self._densities, text))
        draws = [*filter(_is_draw, walk(density))]
        if _X in walk(density):
            raise unsupported("densities that are formulas of x (expolynomials)", text[:60])
        if len(draws) > 1:
            raise unsupported("mixtures of distributions", text[:60])
        match draws, density:
            case [Call(op, ends) as draw], Call(outer, factors) if op == _INDICATOR and (
                density == draw or (outer == "*" and draw in factors)
            ):
                self.draft.note("R[a, b] is scaled to a uniform density, whatever its factor", name)
                return Call("uniform", ends)
            case [Call(op) as draw], _ if draw == density:
                if op == "erlang":
                    self.draft.note(
                        "As in GreatSPN's numerical solver, and not in its simulator, "
                        "Erlang[rate, k] has the mean k/rate in",
                        name,
                    )
                return density
        raise ModelError(f"expected a density such as I[2] or Uniform[1, 3], got {text!r:.60}")

    def general(self, name: str, delay: Expression) -> Transition:
        """A general transition whose servers the file leaves open."""
        self.draft.note(
            "As in GreatSPN's numerical solver, and not in its simulator, one server is assumed "
            "for the delay of",
            name,
        )
        return Transition("delay", delay, ONE)

    def measure(self, text: str) -> Expression:
        """A sum of terms `P{condition}` and `E{count}`, each with an optional factor."""
        terms: list[Expression] = []
        text, start = text.strip().removesuffix(";"), 0
        while start < len(text) or not terms:
            if (found := _TERM.match(text, start)) is None or (terms and not found[1]):
                raise ModelError("not a sum of probabilities and means")
            sign, factor, kind, inside = found.groups()
            start, term = found.end(), self.count(inside)
            if kind in "Ee" and "/" in inside and _has_comparison(self._plain.parse(inside)):
                raise ModelError("E{count / condition} differs from solver to solver")
            term = Call("*", (self.real(factor), term)) if factor else term
            terms.append(Call("neg", (term,)) if sign == "-" else term)
        return joined("+", terms)

    def _divide(self, left: Expression, right: Expression) -> Expression:
        are_whole = is_whole(left, self.whole) and is_whole(right, self.whole)
        return Call(_WHOLE_QUOTIENT if are_whole else "/", (left, right))


def _parse(language: Language, text: str) -> Expression:
    if _EXTERNAL.search(text):
        raise unsupported("external rate functions, whose code or data is elsewhere", text[:60])
    return language.parse(text)


def _density_functions() -> dict[str, Function]:
    def of(op: str, arity: int = 2) -> Function:
        return arity, lambda *args: Call(op, args)

    functions = {spelling: of(family) for family, spelling in DENSITIES.items()}
    functions |= dict.fromkeys(("I", "DiracDelta"), of("det", 1))
    functions |= dict.fromkeys(("R", "Rect"), of(_INDICATOR))
    return functions | {"Erlang": (2, lambda rate, k: Call("erlang", (k, rate)))}


def _is_draw(part: Expression) -> bool:
    return isinstance(part, Call) and part.op in (*DENSITIES, _INDICATOR)


def _has_comparison(expression: Expression) -> bool:
    return any(isinstance(part, Call) and part.op in COMPARISONS for part in walk(expression))


def _with_quotients(expression: Expression, *, are_whole: bool) -> Expression:
    def settle(part: Expression) -> Expression:
        if not (isinstance(part, Call) and part.op == _WHOLE_QUOTIENT):
            return part
        return truncated(Call("/", part.args)) if are_whole else Call("/", part.args)

    return rewrite(expression, settle)


_truncating = partial(_with_quotients, are_whole=True)
_dividing = partial(_with_quotients, are_whole=False)
