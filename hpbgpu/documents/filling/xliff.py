"""XLIFF 1.2 and 2: segments with no translation get a target, whose state asks for review."""

from __future__ import annotations

import io
import re
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from hpbgpu.core.errors import InputError
from hpbgpu.documents.base import Request
from hpbgpu.documents.filling.passages import (
    CLOSES,
    OPENS,
    Code,
    Edit,
    Passage,
    Translate,
    has_words,
    spliced,
    translate_passages,
    written,
)
from hpbgpu.documents.filling.xml_tree import Node, escape, parse, set_attributes
from hpbgpu.documents.safe_xml import read_elements
from hpbgpu.documents.sides import check_direction

CHARSET = rb"""\A<\?xml[^>]*?encoding\s*=\s*["']([\w.:-]+)"""

_OLD_STATE = {"state": "needs-review-translation", "state-qualifier": "mt-suggestion"}
# Version 2 has four states, and "translated" is the one before "reviewed".
_STATE = {"state": "translated", "subState": "hpbgpu:needs-review"}
_DRAFT_STATES = "new", "needs-translation", "initial"
_HALVES = dict.fromkeys(("bpt", "bx", "sc", "sm"), OPENS)
_HALVES |= dict.fromkeys(("ept", "ex", "ec", "em"), CLOSES)


class _Job(NamedTuple):
    """A target to write. It is `frame`, with a translation in the place of each passage."""

    source: Node
    target: Node | None
    frame: list[str | Passage]


def fill(document: str, request: Request, translate: Translate) -> str:
    # The reader refuses entities and deep nesting, and names the line of any fault.
    declared_as_utf8 = re.sub(r"\A<\?xml[^>\n]*>", "", document).encode()
    units = read_elements(io.BytesIO(declared_as_utf8), request.name, "utf-8", _UNITS)
    deque(units, maxlen=0)
    if (root := parse(document).find("xliff")) is None:
        raise InputError(request.name, None, "is not XLIFF. Check input_format.")
    jobs = list(_jobs(document, root, request))
    passages = [part for job in jobs for part in job.frame if not isinstance(part, str)]
    found = iter(translate_passages(passages, translate, request.keeps_tags))
    edits: list[Edit] = []
    for job in jobs:
        content = (p if isinstance(p, str) else written(next(found), escape) for p in job.frame)
        edits += _edits(document, job, "".join(content))
    if jobs and root.get("srcLang") and not root.get("trgLang"):  # targets require it
        edits.append(root.with_attributes({"trgLang": request.languages[1] or "und"}))
    return spliced(document, edits)


_UNITS = "trans-unit", "unit"


def _jobs(document: str, root: Node, request: Request) -> Iterator[_Job]:
    for file in root.descendants("file"):
        source = file.get("source-language") or root.get("srcLang")
        check_direction(request, (source, file.get("target-language") or root.get("trgLang")))
        for unit in (*file.descendants("trans-unit"), *file.descendants("segment")):
            is_header = unit.get("restype") == "x-gettext-domain-header"
            if unit.inherited("translate") != "no" and not is_header:
                yield from _job(document, unit)


def _job(document: str, unit: Node) -> Iterator[_Job]:
    source, target = unit.find("seg-source") or unit.find("source"), unit.find("target")
    if source is None:
        return
    state = (unit if unit.tag == "segment" or target is None else target).get("state")
    finished = {}  # the markup of the translations that it has, by segment
    sources = _segments(source)
    for key, segment in _segments(target).items() if target else ():
        passage = _passage(document, segment)
        is_copy = key in sources and passage == _passage(document, sources[key])
        if _has_text(passage) and not (is_copy and state in _DRAFT_STATES):
            finished[key] = document[segment.content_start : segment.content_end]
    if finished.keys() - sources.keys():  # translated, and cut in another way
        return
    frame: list[str | Passage] = []
    done = source.content_start
    for key, segment in sources.items():
        if key in finished or _has_text(passage := _passage(document, segment)):
            frame += [document[done : segment.content_start], finished.get(key) or passage]
            done = segment.content_end
    passages = [part for part in frame if not isinstance(part, str)]
    if any(map(has_words, passages)) or (passages and not finished):
        yield _Job(source, target, [*frame, document[done : source.content_end]])


def _segments(side: Node) -> dict[str | None, Node]:
    marks = [mark for mark in side.descendants("mrk") if mark.get("mtype") == "seg"]
    return {mark.get("mid") or str(n): mark for n, mark in enumerate(marks)} or {None: side}


def _has_text(passage: Passage) -> bool:
    return any(isinstance(part, str) and part.strip() for part in passage)


def _passage(document: str, node: Node) -> Passage:
    passage: Passage = []
    for part in node.content:
        if isinstance(part, str):
            is_kept = node.inherited("xml:space") == "preserve"
            passage.append(part if is_kept else re.sub(r"[ \t\r\n]+", " ", part))
        elif isinstance(part, Code):
            passage.append(part)
        elif part.tag in ("g", "pc", "mrk") and part.content and not _is_protected(part):
            passage.append(Code(part.start_tag, OPENS, part.tag))
            passage += _passage(document, part)
            passage.append(Code(document[part.content_end : part.end], CLOSES, part.tag))
        else:
            key = part.get("rid") or part.get("startRef") or part.get("id") or ""
            passage.append(Code(document[part.start : part.end], _HALVES.get(part.tag, 0), key))
    return passage


def _is_protected(node: Node) -> bool:
    return node.get("mtype") == "protected" or node.get("translate") == "no"


def _edits(document: str, job: _Job, content: str) -> Iterator[Edit]:
    source, target, _ = job
    assert source.parent is not None
    name = target.name if target else source.name.removesuffix(source.tag) + "target"
    start_tag = re.sub(r"\s*/>\Z", ">", target.start_tag) if target else f"<{name}>"
    if space := source.get("xml:space"):
        start_tag = set_attributes(start_tag, {"xml:space": space})
    if source.parent.tag == "segment":
        yield source.parent.with_attributes(_STATE)
    else:
        start_tag = set_attributes(start_tag, _OLD_STATE)
    element = f"{start_tag}{content}</{name}>"
    if target:
        yield target.start, target.end, element
    else:
        indent = re.search(r"\r?\n[ \t]*\Z", document[max(source.start - 200, 0) : source.start])
        yield source.end, source.end, (indent[0] if indent else "") + element
