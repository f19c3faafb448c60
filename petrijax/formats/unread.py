"""Files of tools whose formats are not read: what each is, and what to open in its place."""

import re

from petrijax.errors import ModelError
from petrijax.formats.markup import Element

_BY_HAND = "write the net in petrijax's TOML, which has its rates and delays too"
_BY_ROOT = {
    "Snoopy": "Snoopy's own XML, which petrijax does not read; in Snoopy, export the net as ANDL",
    "tpn-editor": (
        "a net of ORIS, which petrijax does not read; export its places and arcs as PNML if your "
        f"version can, or {_BY_HAND}"
    ),
    "workspaceElements": "a net of CPN Tools, and petrijax does not support colours",
}
_TIMENET = (
    "a net of TimeNET, which petrijax does not read; export its places and arcs as PNML, "
    f"or {_BY_HAND}"
)
_PRISM = re.compile(
    r"^[ \t]*+(?:(?:ctmc|dtmc|mdp|pta|stochastic|probabilistic|nondeterministic)[ \t]*+(?://|$)"
    r"|endmodule\b)|\bendmodule[ \t]*+$",
    re.MULTILINE,
)


def unknown_xml(root: Element) -> ModelError:
    """The refusal of XML whose root is none that we read."""
    signs = " ".join((*root.attrib, *root.attrib.values(), *root.words()))
    if root.tag == "net" and re.search(r"netclass|TimeNET|eDSPN|[a-z]Transition\b", signs):
        return ModelError(f"this is {_TIMENET}")
    if root.tag in _BY_ROOT:
        return ModelError(f"this is {_BY_ROOT[root.tag]}")
    return ModelError(
        f"this XML starts with <{root.tag:.60}>, so it is not PNPRO (<project>), "
        "PNML or PIPE's (<pnml>), or SBML (<sbml>)"
    )


def check_not_prism(text: str) -> None:
    """For a text that is not TOML either."""
    if _PRISM.search(text):
        raise ModelError(
            "this is a model in PRISM's language, which is not a Petri net and has no export to "
            f"one; open the PNPRO, PNML or SBML file that it was made from, or {_BY_HAND}"
        )
