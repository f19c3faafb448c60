"""XML, read without resolving any entity and with the line of each element."""

import difflib
import functools
import re
from xml.etree import ElementTree
from xml.parsers import expat

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser, ParseError

from petrijax.errors import ModelError

MAX_TAGS = 5_000_000  # bounds the memory that the tree takes
MAX_NESTING = 250  # the readers recurse, and Python's stack holds 1,000 calls

DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'


class Element(ElementTree.Element):
    """An element whose tag has lost its namespace, which tools give or omit at will."""

    __slots__ = ("line",)
    line: int

    def required(self, attribute: str) -> str:
        if not (value := self.get(attribute, "").strip()):
            raise ModelError(f"line {self.line}: <{self.tag}> has no {attribute}")
        return value

    def given(self, *spellings: str, default: str = "") -> str:
        """An attribute by any of its names, or `default` if it is missing or empty."""
        return next(filter(None, (self.get(name, "").strip() for name in spellings)), default)

    def words(self) -> tuple[str, ...]:
        """The names of its attributes and children."""
        return (*self.attrib, *(child.tag for child in self))

    def check_spelling(self, word: str, known: tuple[str, ...]) -> None:
        """Refuse a word that is nearly a known one, whose default would apply in its place."""
        if word not in known and (meant := _nearest(word, known)):
            raise ModelError(f"line {self.line}: unknown {word!r}; did you mean {meant!r}?")

    def children(self, path: str = "*") -> list["Element"]:
        return self.findall(path)  # type: ignore[return-value]


@functools.lru_cache(maxsize=256)
def _nearest(word: str, known: tuple[str, ...]) -> str | None:
    return next(iter(difflib.get_close_matches(word, known, n=1, cutoff=0.8)), None)


class _Builder:
    """Takes the parser's events, and refuses nesting that would overflow a reader's stack."""

    def __init__(self) -> None:
        self.tree = ElementTree.TreeBuilder(element_factory=Element)
        self.data, self.close = self.tree.data, self.tree.close
        self.depth = 0
        self.parser = DefusedXMLParser(target=self)

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        line = self.parser.parser.CurrentLineNumber
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise ModelError(f"line {line}: XML nested deeper than the limit of {MAX_NESTING}")
        self.tree.start(tag.rpartition("}")[2], attributes).line = line  # type: ignore[attr-defined]

    def end(self, tag: str) -> None:
        self.depth -= 1
        self.tree.end(tag.rpartition("}")[2])


def undeclared(text: str) -> str:
    """XML without its declaration, whose encoding no longer applies, on the same lines."""
    return re.sub(r"\A\s*<\?xml\s[^<>]*\?>", lambda found: "\n" * found[0].count("\n"), text)


def parse(text: str) -> Element:
    if text.count("<") > MAX_TAGS:
        raise ModelError(f"the file has more XML tags than the limit of {MAX_TAGS:,}")
    builder = _Builder()
    try:
        builder.parser.feed(undeclared(text))
        return builder.parser.close()
    except DefusedXmlException:
        raise ModelError("XML entities are not expanded; remove the <!DOCTYPE ...>") from None
    except ParseError as error:
        cause = expat.ErrorString(error.code)
        if builder.depth and cause in ("no element found", "unclosed token"):
            cause = "the file ends too early, as if cut short"
        raise ModelError(f"line {error.position[0]}: not valid XML: {cause}") from None


def add(
    parent: ElementTree.Element, tag: str, text: str | None = None, /, **attributes: object
) -> ElementTree.Element:
    """Append an element, leaving out the attributes that are `None`."""
    given = {key: str(value) for key, value in attributes.items() if value is not None}
    child = ElementTree.SubElement(parent, tag, given)
    child.text = text
    return child


def write(root: ElementTree.Element) -> str:
    ElementTree.indent(root)
    text = ElementTree.tostring(root, encoding="unicode")
    if found := re.search("[\x00-\x08\x0b-\x1f\ufffe\uffff]", text):
        raise ModelError(f"XML cannot hold the character {found[0]!r}; save the net as TOML")
    return f"{DECLARATION}\n{text}\n"
