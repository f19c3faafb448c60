"""An SBML file as libsbml reads it, unless it is invalid or has a feature that we lack."""

import re
from typing import Any

from petrijax.errors import ModelError, located
from petrijax.formats import markup
from petrijax.formats.draft import Draft
from petrijax.formats.source import check_size, unsupported

# libsbml frees a long sum by recursion, which would overflow the stack.
MAX_TERMS = 5000

_DRAWING = re.compile(r"layout|render")
# The specification's rules that cannot change the net: by hundreds, those on annotations, notes and
# units; and singly, those on metadata, the order of lists, and empty lists.
_HARMLESS_HUNDREDS = (104, 108, 204)
_HARMLESS = (10307, 10308, 10309, 10311, 20202, 20203, 21101, 21103, 21123)
# The defaults of Level 2, which files of Level 3 often go on relying on.
_DEFAULTS = {"boundaryCondition": "false", "hasOnlySubstanceUnits": "false", "reversible": "true"}
_MISSING = re.compile(r"'(\w+)' is missing(?:.*?with the id '(\w+)')?")


def open_document(text: str, root: markup.Element, libsbml: Any) -> tuple[Any, Draft]:
    """The document, and an empty draft with notes of its faults.

    `root` is the parsed text: libsbml sees only XML that has passed our limits.
    """
    _check_limits(root)
    document = libsbml.readSBMLFromString(markup.DECLARATION + markup.undeclared(text))
    errors = map(document.getError, range(document.getNumErrors()))
    notes = [_note_on(error) for error in errors if error.isError() or error.isFatal()]
    if (model := document.getModel()) is None:
        raise ModelError("the file holds no model")
    _refuse_what_we_lack(model)
    draft = Draft(model.getName() or model.getId())
    for note in filter(None, notes):
        draft.note(*note)
    for each in model.getListOfConstraints():
        draft.note("Constraints are not checked", f"line {each.getLine()}")
    return document, draft


def _check_limits(root: markup.Element) -> None:
    for key, value in root.items():
        package, _, attribute = key.rpartition("}")
        is_required = attribute == "required" and value.strip() in ("true", "1")
        if is_required and not _DRAWING.search(package):
            raise unsupported(f"the SBML package {package.lstrip('{')}")
    check_size(sum(node.tag in ("species", "reaction", "parameter") for node in root.iter()))
    for node in root.children(".//*"):
        # Level 1 writes a formula as text, where a character can be a term.
        terms = sum(1 for _ in node.iter()) if node.tag == "math" else len(node.get("formula", ""))
        if terms > MAX_TERMS:
            raise ModelError(
                f"line {node.line}: more terms than a formula's limit of {MAX_TERMS:,}"
            )


def _note_on(error: Any) -> tuple[str, str] | None:
    """What to say of an error, if anything. One that could change the net is raised."""
    message = re.sub(r"(?m)^Reference:.*", "", error.getMessage()).strip() or "unknown fault"
    cause = " ".join(message.splitlines()[-1].split())
    line, rule = f"line {error.getLine()}", error.getErrorId()
    if _DRAWING.match(error.getPackage()) or re.search(rf"package '({_DRAWING.pattern})", cause):
        return "Drawing data that is not valid is left out", line
    is_core = error.getPackage() in ("core", "")
    if not is_core or rule // 100 in _HARMLESS_HUNDREDS or rule in _HARMLESS:
        return None
    attribute, owner = found.groups() if (found := _MISSING.search(cause)) else ("", "")
    if attribute in _DEFAULTS:
        return (
            f"The file gives no {attribute}, so {_DEFAULTS[attribute]} is assumed for",
            owner or line,
        )
    if attribute in ("constant", "fast"):  # Without them nothing is held still, or sped up.
        return None
    raise ModelError(f"{line}: not valid SBML: {cause:.300}")


def _refuse_what_we_lack(model: Any) -> None:
    for feature, found in (
        ("SBML events", model.getListOfEvents()),
        ("algebraic rules", [each for each in model.getListOfRules() if each.isAlgebraic()]),
        ("fast reactions", [each for each in model.getListOfReactions() if each.getFast()]),
    ):
        if len(found):
            with located(f"line {found[0].getLine()}: <{found[0].getElementName()}>"):
                raise unsupported(feature)
