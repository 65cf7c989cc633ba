"""What gettext's two formats share: the header's languages, and plural forms."""

from __future__ import annotations

import gettext
import re
from collections.abc import Iterator
from pathlib import PurePath
from typing import NamedTuple

from hpbgpu.documents.base import Request, Unit
from hpbgpu.documents.sides import directed, is_backward, other_languages

CHARSET = rb"Content-Type:[^\n]{,60}?charset=([\w.:-]+)"


class Message(NamedTuple):
    line: int
    singular: str
    plural: str | None
    forms: list[str]  # the translations; none if they are marked as fuzzy


def message_units(messages: Iterator[Message], header: str, request: Request) -> Iterator[Unit]:
    """A catalog seldom states the language of its originals: that is taken to be the other one."""
    fields = dict(re.findall(r"(?m)^([\w-]+):[ \t]*(.*)", header))
    language = fields.get("Language", "").strip() or _language_in_path(request.name)
    labels = fields.get("X-Source-Language", "").strip() or None, language
    backward = is_backward(labels, request.languages)
    if backward is None:
        raise other_languages(request, labels)
    for_one = form_for_one(fields.get("Plural-Forms", ""))
    for line, singular, plural, forms in messages:
        for number, form in enumerate(forms or [""]):
            originals = [singular] if plural is None or number == for_one or len(forms) <= 1 else []
            if plural is not None and (number != for_one or len(forms) <= 1):
                originals.append(plural)
            for original in originals:
                pairs = [
                    (original, form),
                    *(_line_pairs(original, form) if request.by_line else ()),
                ]
                yield from (directed(line, left, right, backward) for left, right in pairs)


def _line_pairs(original: str, form: str) -> list[tuple[str, str]]:
    left, right = ([s for s in side.splitlines() if s.strip()] for side in (original, form))
    return list(zip(left, right, strict=True)) if len(left) == len(right) > 1 else []


def _language_in_path(name: str) -> str | None:
    """As in `de/LC_MESSAGES/app.mo`."""
    folder = PurePath(name).parent
    return folder.parent.name if folder.name == "LC_MESSAGES" else None


def form_for_one(plural_forms: str) -> int:
    """It is not always the first: Arabic starts with the form for zero."""
    rule = re.search(r"\bplural\s*=([^;]*)", plural_forms)
    try:
        return int(gettext.c2py(rule[1].strip())(1)) if rule else 0
    except (ValueError, ArithmeticError, SyntaxError):  # as in a template: plural=EXPRESSION
        return 0
