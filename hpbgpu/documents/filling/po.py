"""gettext's PO files: empty translations are filled, and their entries are marked as fuzzy."""

from __future__ import annotations

import gettext
import re
from collections.abc import Iterator

from hpbgpu.documents.base import Request
from hpbgpu.documents.filling.passages import (
    Edit,
    Translate,
    spliced,
    translate_texts,
)
from hpbgpu.documents.messages import CHARSET, form_for_one
from hpbgpu.documents.po import Entry, entries, unescaped
from hpbgpu.documents.sides import check_direction
from hpbgpu.text.languages import language_of

__all__ = ["CHARSET", "fill"]

_ESCAPES = {
    ord(sign): f"\\{letter}" for sign, letter in zip('\\"\a\b\f\n\r\t\v', '\\"abfnrtv', strict=True)
}
_TWO_FORMS = "nplurals=2; plural=(n != 1);"


class _Catalog:
    def __init__(self, document: str, request: Request) -> None:
        self.lines = re.findall(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+", document)
        self.entries = list(entries(iter(self.lines), request.name))
        self._starts, self._encoding = [0], request.encoding
        for line in self.lines:
            self._starts.append(self._starts[-1] + len(line))
        ending = re.search(r"\r\n?|\n", document)
        self.ending = ending[0] if ending else "\n"

    def texts(self, entry: Entry) -> dict[str, str]:
        fields = entry.fields.items()
        return {key: unescaped("".join(parts), self._encoding, True) for key, parts in fields}

    def with_translations(self, entry: Entry, texts: dict[str, str]) -> Edit:
        lines = []
        for keyword, text in texts.items():
            pieces = [f'"{p.translate(_ESCAPES)}"' for p in re.findall(r".*\n|.+", text)] or ['""']
            lines += [f'{keyword} ""', *pieces] if len(pieces) > 1 else [f"{keyword} {pieces[0]}"]
        start, end = self._starts[entry.translation_line - 1], self._starts[entry.last_line]
        return start, end, "".join(line + self.ending for line in lines)

    def made_fuzzy(self, entry: Entry) -> Edit:
        """Flags stand after the other comments, and before the previous strings."""
        place = number = entry.first_line - 1
        while number and (comment := self.lines[number - 1].lstrip()).startswith("#"):
            number -= 1
            if comment.startswith("#~"):
                break
            if comment.startswith("#,"):
                at = self._starts[number] + self.lines[number].index("#,") + 2
                return at, at, " fuzzy,"
            place = number if comment.startswith("#|") else place
        return self._starts[place], self._starts[place], "#, fuzzy" + self.ending


def fill(document: str, request: Request, translate: Translate) -> str:
    catalog = _Catalog(document, request)
    messages = [(entry, catalog.texts(entry)) for entry in catalog.entries]
    header = next((m for m in messages if not m[1]["msgid"] and "msgctxt" not in m[1]), None)
    stated = header[1].get("msgstr", "") if header else ""
    check_direction(request, (_field(stated, "X-Source-Language"), _field(stated, "Language")))
    has_plurals = any("msgid_plural" in texts for _, texts in messages)
    completed = _completed(stated, request.languages[1], has_plurals)
    plural_forms = _field(completed, "Plural-Forms") or _TWO_FORMS

    jobs = [(e, texts, dict(_wanted(texts, plural_forms))) for e, texts in messages]
    jobs = [job for job in jobs if job[2]]
    found = iter(translate_texts([s for *_, wanted in jobs for s in wanted.values()], translate))
    edits = []
    for entry, texts, wanted in jobs:
        forms = {key: text for key, text in texts.items() if key.startswith("msgstr") and text}
        forms |= {key: next(found) for key in wanted}
        edits.append(catalog.with_translations(entry, dict(sorted(forms.items()))))
        edits += [] if entry.is_fuzzy else [catalog.made_fuzzy(entry)]
    if header and completed != stated:
        edits.append(catalog.with_translations(header[0], {"msgstr": completed}))
    filled = spliced(document, edits)
    if header or not messages:
        return filled
    fields = (f'"{line.translate(_ESCAPES)}"' for line in completed.splitlines(keepends=True))
    return catalog.ending.join(['msgid ""', 'msgstr ""', *fields, "", filled])


def _wanted(texts: dict[str, str], plural_forms: str) -> Iterator[tuple[str, str]]:
    """Each keyword that lacks its translation, with the text to translate."""
    sources = {"msgstr": texts["msgid"]}
    if "msgid_plural" in texts:
        count = _form_count(plural_forms) or 2
        sources = {f"msgstr[{form}]": texts["msgid_plural"] for form in range(count)}
        # Where that form also serves 21, a singular that names no number would be wrong.
        if count > 1 and (_is_for_one_alone(plural_forms) or _has_number(texts)):
            sources[f"msgstr[{form_for_one(plural_forms) % count}]"] = texts["msgid"]
    return ((key, text) for key, text in sources.items() if text and not texts.get(key))


def _has_number(texts: dict[str, str]) -> bool:
    return all(texts["msgid"].count(mark) == texts["msgid_plural"].count(mark) for mark in "%{")


def _is_for_one_alone(plural_forms: str) -> bool:
    rule = gettext.c2py(plural_forms.partition("plural=")[2].partition(";")[0].strip() or "n != 1")
    return all(rule(number) != rule(1) for number in range(2, 200))


def _form_count(plural_forms: str) -> int | None:
    """None if the field is not filled in, as in a template."""
    found = re.fullmatch(r"nplurals\s*=\s*([1-9])\s*;\s*plural\s*=([^;]+);?", plural_forms.strip())
    try:
        rule = gettext.c2py(found[2].strip()) if found else None
        return int(found[1]) if found and rule and max(map(rule, range(200))) >= 0 else None
    except (ValueError, ArithmeticError, SyntaxError):
        return None


def _field(header: str, name: str) -> str | None:
    found = re.search(rf"(?m)^{name}:(.*)", header)
    return (found[1].strip() or None) if found else None


def _completed(header: str, language: str, has_plurals: bool) -> str:
    """With what `msgfmt` needs of a catalog that has translations. It is written as UTF-8."""
    wanted = {}
    if "charset=utf-8" not in (_field(header, "Content-Type") or "").lower():
        wanted["Content-Type"] = "text/plain; charset=UTF-8"
    if language and not _field(header, "Language"):
        wanted["Language"] = language
    stated = _field(header, "Plural-Forms")
    if (has_plurals or stated) and not _form_count(stated or ""):
        wanted["Plural-Forms"] = _plural_forms(language)
    for name, value in wanted.items():
        line = f"{name}: {value}\n"
        if old := re.search(rf"(?m)^{name}:.*\n?", header):
            header = header[: old.start()] + line + header[old.end() :]
        else:
            header += "\n" * (header[-1:] not in "\n") + line
    return header


def _plural_forms(language: str) -> str:
    from babel.messages.plurals import PLURALS

    count, rule = PLURALS.get(language_of(language) or "", (2, "(n != 1)"))
    return f"nplurals={count}; plural={rule};"
