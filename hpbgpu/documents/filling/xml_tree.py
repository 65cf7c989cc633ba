"""Well-formed XML as a tree that knows where each tag stands, so that it can be edited in place."""

from __future__ import annotations

import html
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from hpbgpu.documents.filling.passages import Code, Edit

_TOKEN = re.compile(
    r"(?P<text>[^<]+)|<!\[CDATA\[(?P<cdata>.*?)]]>"
    r"|<!--.*?-->|<\?.*?\?>|<!DOCTYPE[^\[>]*+(?:\[.*?]\s*)?>"
    r"""|<(?P<closes>/?)(?P<name>[^\s/>]+)(?:[^>"']++|"[^"]*+"|'[^']*+')*+>""",
    re.DOTALL,
)
_ATTRIBUTE = re.compile(r"""\s([^\s=]+)\s*=\s*("[^"]*"|'[^']*')""")
_FORBIDDEN = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


@dataclass(eq=False)
class Node:
    name: str  # with its prefix
    start: int
    start_tag: str
    parent: Node | None
    content_end: int = 0
    end: int = 0
    content: list[Node | Code | str] = field(default_factory=list)  # a code is a comment

    @property
    def tag(self) -> str:
        return self.name.rpartition(":")[2]

    @property
    def content_start(self) -> int:
        return self.start + len(self.start_tag)

    def get(self, attribute: str) -> str | None:
        values = (value for name, value in _ATTRIBUTE.findall(self.start_tag) if name == attribute)
        return next((html.unescape(value[1:-1]) for value in values), None)

    def inherited(self, attribute: str) -> str | None:
        return self.get(attribute) or (self.parent and self.parent.inherited(attribute)) or None

    def find(self, tag: str) -> Node | None:
        return next((n for n in self.content if isinstance(n, Node) and n.tag == tag), None)

    def descendants(self, tag: str) -> Iterator[Node]:
        for node in self.content:
            if isinstance(node, Node):
                yield from [node] if node.tag == tag else ()
                yield from node.descendants(tag)

    def with_attributes(self, values: dict[str, str]) -> Edit:
        return self.start, self.content_start, set_attributes(self.start_tag, values)


def parse(document: str) -> Node:
    """The document must have passed `safe_xml`. Returns a nameless node above the root."""
    node = Node("", 0, "", None)
    for token in _TOKEN.finditer(document):
        if token["text"] or token["cdata"] is not None:
            node.content.append(html.unescape(token["text"]) if token["text"] else token["cdata"])
        elif not token["name"]:
            node.content.append(Code(token[0]))
        elif token["closes"]:
            assert node.parent is not None
            node.content_end, node.end, node = token.start(), token.end(), node.parent
        else:
            child = Node(token["name"], token.start(), token[0], node, token.end(), token.end())
            node.content.append(child)
            node = node if token[0].endswith("/>") else child
    return node


def escape(text: str) -> str:
    return html.escape(_FORBIDDEN.sub(" ", text), quote=False)


def set_attributes(start_tag: str, values: dict[str, str]) -> str:
    kept = _ATTRIBUTE.sub(lambda found: "" if found[1] in values else found[0], start_tag)
    added = "".join(f' {name}="{html.escape(value)}"' for name, value in values.items())
    ending = "/>" if kept.endswith("/>") else ">"
    return kept.removesuffix(ending).rstrip() + added + ending
