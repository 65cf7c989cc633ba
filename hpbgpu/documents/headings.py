"""What a column's heading means: a language, a role such as "Source text", or both."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import NamedTuple

from hpbgpu.text.languages import language_of

_ROLES = (
    ("source", "src", "original", "input", "msgid"),
    ("target", "tgt", "trg", "translation", "translated", "reference", "output", "msgstr"),
)
_FILLERS = ("text", "texts", "sentence", "sentences", "segment", "string", "translations")
_LABELS = ("language", "lang", "locale")
_WORDS = "|".join((*_ROLES[0], *_ROLES[1], *_FILLERS, *_LABELS))
_KNOWN = re.compile(rf"(?<![^\W_])(?:{_WORDS})(?![^\W_])")
_LONGEST = 120


class Heading(NamedTuple):
    name: str = ""  # what is left to name a language: "de" of "text_de" or "Source (de)"
    role: int | None = None  # 0 for the source, 1 for the target
    is_label: bool = False  # as "source_lang", whose cells may be codes and not text


@lru_cache(maxsize=4096)
def parse_heading(heading: str) -> Heading:
    heading = heading.strip()
    if len(heading) > _LONGEST or language_of(heading):
        return Heading(heading)
    plain = re.sub(r"(?<=[a-z])(?=Text|Lang|Sentence)", " ", heading).casefold()
    words = _KNOWN.findall(plain)
    name = _KNOWN.sub(" ", plain).strip(" _-.:*")
    bracketed = re.fullmatch(r"[(\[](.*)[)\]]", name)
    name = bracketed[1] if bracketed else name
    if language_of(field := name.rpartition(".")[2]):  # of a nested record: "pair.de"
        name = field
    # In "translation.de" the word is no role, and in "source_url" it is not the source's text.
    roles = [side for side in (0, 1) if any(word in _ROLES[side] for word in words)]
    has_role = roles and (not name or bracketed or language_of(name))
    return Heading(name, roles[0] if has_role else None, any(word in _LABELS for word in words))
