"""TBX 2 and 3: termbases, whose entries list each language's terms for one concept."""

from __future__ import annotations

from collections.abc import Iterator
from typing import BinaryIO
from xml.etree.ElementTree import Element

from hpbgpu.documents.base import Request, Unit
from hpbgpu.documents.safe_xml import Found, read_elements
from hpbgpu.documents.sides import labels_by_side, other_languages

_BANNED = "deprecated", "superseded", "notrecommended", "forbidden", "obsolete", "rejected"


def units(stream: BinaryIO, request: Request) -> Iterator[Unit]:
    """A unit for each source term and each translation that may be used, the preferred first."""
    sections = (section for found in _entries(stream, request) for section in _sections(found))
    labels = list(dict.fromkeys(section.get("lang", "") for section in sections))
    sides = labels_by_side(request.languages, labels)
    if labels and not all(sides):
        raise other_languages(request, labels)
    for found in _entries(stream, request):
        sources, targets = (
            [term for s in _sections(found) if s.get("lang") in side for term in _terms(s)]
            for side in sides
        )
        usable = [term for term in targets if not any(word in term[1] for word in _BANNED)]
        for source, _ in sources:
            for target, _ in sorted(usable, key=lambda term: "preferred" not in term[1]):
                yield Unit(found.line, source, (target,))


def _entries(stream: BinaryIO, request: Request) -> Iterator[Found]:
    stream.seek(0)
    return read_elements(stream, request.name, request.encoding, ("termEntry", "conceptEntry"))


def _sections(found: Found) -> list[Element]:
    return [each for each in found.element if each.tag in ("langSet", "langSec")]


def _terms(section: Element) -> Iterator[tuple[str, str]]:
    """Each term, and what its notes say of its status."""
    for group in section:
        term = group.find(".//term")
        if term is not None and (text := "".join(term.itertext()).strip()):
            kinds = ((note, note.get("type", note.tag).lower()) for note in group.iter())
            notes = (n.text or "" for n, kind in kinds if "status" in kind or "normative" in kind)
            yield text, " ".join(notes).lower().replace("not recommended", "notrecommended")
