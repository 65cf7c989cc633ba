"""XML as a stream of small trees, with no DTD, no entities and no network.

The document type is cut out before the parser sees it, so nothing can be declared or loaded.
Only the elements asked for are built, and each is dropped once it has been handed on.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping
from itertools import chain
from typing import BinaryIO, NamedTuple
from xml.etree.ElementTree import Element, TreeBuilder

from lxml import etree

from hpbgpu.core.errors import InputError
from hpbgpu.documents.base import unit_too_large
from hpbgpu.text.limits import MOST_DOCUMENT_NESTING, MOST_OTHER_ELEMENTS, MOST_UNIT_CHARACTERS
from hpbgpu.text.lines import stated_encoding, stream_text

_ENCODING = rb"""\A\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.:-]+)"""
_PROLOG = re.compile(
    r"\s+|<\?.*?\?>|<!--.*?-->|(?P<doctype><!DOCTYPE[^\[>]*+(?:\[.*?\]\s*+)?>)", re.DOTALL
)
# XML forbids these, but translation tools copy them from word processors all the same.
_CONTROLS = re.compile(
    r"[\x01-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]"
    r"|&#(?:x0{,4}(?:[0-8bcefBCEF]|1[0-9a-fA-F])|0{,4}(?:[0-8]|1[124-9]|2\d|3[01]));"
)
_UNFINISHED = re.compile(r"(?:<[^<>]*|&[#\w]*)\Z")


class Found(NamedTuple):
    line: int
    element: Element  # its tags and attributes have no namespaces
    ancestors: tuple[Element, ...]  # from the root down, without their content


def xml_text(stream: BinaryIO, name: str, encoding: str) -> Iterator[str]:
    """The document in pieces that end neither in a short tag nor in a character reference."""
    rest = ""
    for text in stream_text(stream, name, stated_encoding(stream, name, _ENCODING, encoding)):
        text = rest + text
        unfinished = _UNFINISHED.search(text, max(len(text) - 1000, 0))
        cut = unfinished.start() if unfinished else len(text)
        rest = text[cut:]
        yield text[:cut]
    yield rest


def read_elements(
    stream: BinaryIO, name: str, encoding: str, tags: Collection[str]
) -> Iterator[Found]:
    """Each outermost element that has one of these tags."""
    builder = _Builder(name, tags)
    parser = etree.XMLParser(
        target=builder, encoding="utf-8", resolve_entities=False, load_dtd=False, no_network=True
    )
    # The parser does not tell its line, so each wanted element starts a piece of its own.
    starts = re.compile(rf"(?=<(?:[\w.-]{{1,40}}:)?(?:{'|'.join(tags)})[\s/>])")
    try:
        for text in _without_prolog(xml_text(stream, name, encoding), name):
            for piece in starts.split(_CONTROLS.sub(" ", text)):
                parser.feed(piece.encode())
                builder.advance(piece)
            if errors := parser.feed_error_log.filter_from_fatals():
                raise _malformed(name, errors[0].line, errors[0].message)
            yield from builder.take()
        parser.close()
    except etree.XMLSyntaxError as error:
        raise _malformed(name, error.lineno, error.msg) from None
    yield from builder.take()


def _malformed(name: str, line: int, message: str) -> InputError:
    if re.search("too big|too long|size limit|Huge input", message):  # libxml2's own limit
        problem = "has a tag, comment or CDATA section over the limit of 10 MB."
        return InputError(name, line, f"{problem} Export the file without embedded documents.")
    found = re.sub(r", line \d+, column \d+$", "", message).strip()[:200]
    problem = f"is not well-formed XML ({found}). Mend it there, or export the file again."
    return InputError(name, line, problem)


def _without_prolog(texts: Iterator[str], name: str) -> Iterator[str]:
    """From the root element on, after as many line ends as stood before it."""
    head = ""
    while len(head) < MOST_UNIT_CHARACTERS and (text := next(texts, None)) is not None:
        head += text
    at = 0
    while part := _PROLOG.match(head, at):
        if "<!ENTITY" in (part["doctype"] or ""):
            raise InputError(
                name,
                head.count("\n", 0, head.index("<!ENTITY", at)) + 1,
                "declares an entity, and entities are never loaded. Write out their text, and "
                "remove the declaration.",
            )
        at = part.end()
    if not re.match(r"<[^\W\d]", head[at : at + 2]):
        raise _malformed(name, head.count("\n", 0, at) + 1, "the root element should start here")
    return chain(["\n" * head.count("\n", 0, at) + head[at:]], texts)


class _Builder:
    """The parser's target. It keeps count of lines, depth and size."""

    def __init__(self, name: str, tags: Collection[str]) -> None:
        self._name, self._tags = name, tags
        self._ancestors: list[Element] = []
        self._tree: TreeBuilder | None = None
        self._found: list[Found] = []
        self._line = self._first_line = 1
        self._depth = self._size = self._others = 0

    def advance(self, piece: str) -> None:
        self._line += piece.count("\n")

    def take(self) -> list[Found]:
        found, self._found = self._found, []
        return found

    def start(self, tag: str, attributes: Mapping[str, str]) -> None:
        self._depth += 1
        if self._depth > MOST_DOCUMENT_NESTING:
            problem = f"nests elements over {MOST_DOCUMENT_NESTING} deep. Check that they close."
            raise InputError(self._name, self._line, problem)
        tag, plain = tag.rpartition("}")[2], {}
        # With entities off, the parser leaves an attribute's ampersands as references.
        for key, value in attributes.items() if attributes else ():
            plain[key.rpartition("}")[2]] = value.replace("&#38;", "&")
        if self._tree is None and tag in self._tags:
            self._tree, self._first_line, self._size = TreeBuilder(), self._line, 0
            self._others = 0
        if self._tree is not None:
            self._tree.start(tag, plain)
            self._grow(len(tag) + 3 + sum(len(key) + len(value) for key, value in plain.items()))
            return
        self._ancestors.append(Element(tag, plain))
        self._others += 1
        if self._others > MOST_OTHER_ELEMENTS:
            problem = f"has over {MOST_OTHER_ELEMENTS:,} elements with no text to read among them."
            raise InputError(self._name, None, problem + " Export the text alone.")

    def data(self, text: str) -> None:
        if self._tree is not None:
            self._tree.data(text)
            self._grow(len(text))

    def end(self, tag: str) -> None:
        self._depth -= 1
        if self._tree is None:
            self._ancestors.pop()
            return
        element = self._tree.end(tag.rpartition("}")[2])
        if self._depth == len(self._ancestors):
            self._found.append(Found(self._first_line, element, tuple(self._ancestors)))
            self._tree = None

    def close(self) -> None:
        pass

    def _grow(self, characters: int) -> None:
        self._size += characters
        if self._size > MOST_UNIT_CHARACTERS:
            raise unit_too_large(self._name, self._first_line)
