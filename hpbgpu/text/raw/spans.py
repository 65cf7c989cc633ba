"""Finding the spans of a line that are not language.

Most become a *slot*: one token that names their class, which training and the search treat as
a word, and which gets the span's text back at the end. Tags and list marks become no token, and
return by the word links.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import regex

from hpbgpu.core.errors import HpbgpuError, shown
from hpbgpu.text.processing import Span
from hpbgpu.text.raw.scripts import UNSPACED
from hpbgpu.text.tokens import SIGNS

# A slot's brackets are never part of a word, so no text gives these tokens.
TEXT, NUMBER, OPTION, GAP = ORDERED_SLOTS = "⟦%s⟧", "⟦%d⟧", "⟦option⟧", "⟦gap⟧"
VALUE, ADDRESS, CODE, TERM = FREE_SLOTS = "⟦value⟧", "⟦address⟧", "⟦code⟧", "⟦term⟧"
SLOTS = frozenset(ORDERED_SLOTS + FREE_SLOTS)
OPENING, CLOSING, POINT = MARKUP = "opening", "closing", "point"  # in a slot's place

_MOST_NESTED_TAGS = 100  # deeper ones are not paired
_PATTERN_SECONDS = 5


class Pattern(NamedTuple):
    kind: str  # as in the setting `protect.kinds`
    slot: str
    hint: str  # a quick search that succeeds on every line with a match
    expression: str
    doubtful: bool = False  # prose has it too, so the corpus must show that it is copied


# Patterns start at a word's edge and repeat little, so a line takes time linear in its length.
# `_W` is a letter of a script that has spaces; a word of another may touch an address.
_W = rf"[\w--[{UNSPACED}\p{{Hangul}}]]"
_EDGE = rf"(?<![{_W}.@/\\+~-])"
_NAME = r"[A-Za-z_][A-Za-z0-9_]{0,80}+"
_FORMAT = (
    r"[-+#0']{0,4}(?:\d{1,4}|\*(?:\d\$)?)?(?:\.(?:\d{1,4}|\*(?:\d\$)?)?)?(?:hh|ll|I64|[hlLqjzt])?"
)
_PERCENT = r"%(?<!(?<![%$\d.])\d{1,9}%)"  # not that of "100%ig"
_DASH = r"-(?<=(?:^|[\s(\[{|,]|(?<=-\w{1,80})/)[\p{QMark}`]?-)"  # not that of "»x«-Wert"
_STEP = rf"(?:{_W}|[-~%+@*$]|\.{{1,2}}+(?={_W}|[/\\])){{1,255}}+"
_URL_REST = (
    rf"(?:{_W}|[-.~:/?#@!$&*+,;=%'|]|(?<=[/=#])\w++|\([\w.,%-]{{0,80}}+\)|\{{\w{{0,80}}+\}})"
    r"{0,4000}(?<![.,;:!?'*])"
)
_HOST = rf"(?:[{_W}-]{{1,63}}+\.){{1,8}}"
_OTHER_DOMAINS = "рф|рус|укр|срб|бел|мкд|мон|қаз|бг|ελ|հայ|გე"  # in other scripts that have spaces
_ENDING = rf"[a-z][a-z0-9]{{0,15}}+(?!{_W})"
_VALUE = r""""[^"<]*+"|'[^'<]*+'|[^\s"'<>]+?(?=/?>|\s)"""
_ATTRIBUTE = rf"\s++(?:\p{{L}}{{1,80}}+(?=[\s/>])(?!\s*+=)|[\w:.@-]{{1,80}}+\s*+=\s*+(?:{_VALUE}))"

PATTERNS = {
    "tag": Pattern(
        "tags",
        POINT,
        r"<",
        rf"</?(?:\p{{L}}[\w:.-]{{0,80}}+|\d{{1,3}})(?:{_ATTRIBUTE}){{0,100}}\s*+/?>"
        r"|<!--[^<]{0,2000}?-->|<[?!]\w[^<>]{0,2000}+>",
    ),
    "bbcode": Pattern(
        "tags",
        POINT,
        r"\[/\w",
        r"\[(?:/|(?=(\w{1,20}+)[=\]].{0,2000}?\[/\1\]))[a-zA-Z]\w{0,19}+(?:=[^\[\]]{1,2000}+)?\]",
    ),
    "subtitle": Pattern("tags", POINT, r"\{\\", r"\{\\[^{}]{1,200}+\}"),
    # As Chinese menus have it. With this pattern goes the mark inside a word: see `menu_keys.py`.
    "menu key": Pattern("keys", POINT, r"[(（][_&]", r"[(（][_&][A-Za-z0-9][)）]"),
    "usfm": Pattern(
        "tags", POINT, r"\\", rf"(?<![{_W}\\])\\(?:v|c) \d{{1,3}}(?:-\d{{1,3}})?[a-z]?\b"
    ),
    "url": Pattern(
        "addresses",
        ADDRESS,
        r"://|www\.|(?:doi|urn|tel):",
        rf"{_EDGE}(?:[a-zA-Z][a-z+]{{1,15}}://|www\.|(?:doi|urn|tel):(?=[\w+])){_URL_REST}",
    ),
    "mail": Pattern(
        "addresses", ADDRESS, r"@", rf"{_EDGE}(?:mailto:)?[{_W}.+-]{{1,64}}+@{_HOST}{_W}{{2,63}}+"
    ),
    "host": Pattern(
        "addresses",
        ADDRESS,
        rf"\.(?:[a-z]+[:/]|{_OTHER_DOMAINS})",
        rf"{_EDGE}{_HOST}(?:[a-z]{{2,24}}+(?::\d{{1,5}})?/{_URL_REST}"
        rf"|(?:{_OTHER_DOMAINS})(?!{_W})(?:/{_URL_REST})?)",
    ),
    "path": Pattern(
        "addresses",
        ADDRESS,
        r"[/\\]",
        rf"{_EDGE}(?<![<>)\]}}])(?:(?:~|\.\.?|\${_NAME})/|/(?=[a-z._]|{_STEP}/)){_STEP}(?:/{_STEP}){{0,60}}/?"
        rf"|{_EDGE}(?:[A-Za-z]:|\\|\.\.?)(?:\\{_STEP}(?:(?: {_STEP}){{1,2}}(?=\\))?){{1,60}}\\?"
        rf"|{_EDGE}(?:{_STEP}[/\\]){{1,60}}[{_W}*-]{{1,255}}+(?:\.{_ENDING}){{1,4}}",
    ),
    # ICU's choices. What stands between their messages keeps its order.
    "choice": Pattern(
        "placeholders",
        TEXT,
        r",\s*(?:plural|select|selectordinal),",
        r"\{\s?\w{1,80}+,\s?(?:plural|select|selectordinal),(?:\s?offset:\d++)?\s?=?\w{1,40}+\s?\{"
        r"|\}\s?=?\w{1,40}+\s?\{|\}\s?\}|#",
    ),
    "template": Pattern(
        "placeholders",
        VALUE,
        r"%#@|%<|<%|@@|\[\[|\$t\(",
        rf"%#@{_NAME}@|%<(?!PRI){_NAME}>{_FORMAT}[a-z]|<%[^<>%]{{1,200}}+%>|@@{_NAME}@@"
        rf"|\[\[{_NAME}\]\]|\$t\([^()]{{1,200}}+\)",
    ),
    "variable": Pattern("placeholders", VALUE, r"%\w{3}", r"%[A-Za-z_]{3,80}+%(?![%\w])"),
    "number format": Pattern(
        "placeholders", NUMBER, r"%", rf"{_PERCENT}{_FORMAT}(?:[diouxXeEfgG]|<PRI\w{{1,12}}+>)"
    ),
    "format": Pattern(
        "placeholders",
        TEXT,
        r"[%{]",
        rf"{_PERCENT}{_FORMAT}[scpmr@]|\{{(?:![rsa])?(?::[^{{}}\s]{{0,20}})?\}}",
    ),
    "named format": Pattern(
        "placeholders",
        VALUE,
        r"%[(\d]|[{$]|\[X",
        rf"%(?:\([\w.-]{{1,80}}+\)|\d{{1,2}}\$){_FORMAT}[a-zA-Z@]|\[X\d{{1,6}}X\]"
        r"|\{\{[^{}]{1,200}+\}\}\}?|\{%[^{}]{1,200}+\}|\$\([\w.-]{1,80}+\)"
        rf"|[$%#]?\{{\s?\$?[\w.\[\]-]{{1,80}}+(?:![rsa])?(?:[:,][^{{}}]{{0,40}}+)?\s?\}}"
        rf"|(?<!{_W})\$[A-Za-z_][A-Za-z0-9_]{{1,80}}+\$?",
    ),
    "numbered": Pattern("placeholders", VALUE, r"%L?\d", rf"{_PERCENT}L?[1-9](?![\d]|[.,]\d)"),
    "dollar": Pattern(
        "placeholders", VALUE, r"\$\d", rf"(?<!{_W})\$[1-9](?!{_W}|[.,]\d)", doubtful=True
    ),
    "colon": Pattern("placeholders", VALUE, r" :[a-z]|^:", rf"(?<!\S):{_NAME}", doubtful=True),
    "other format": Pattern(
        "placeholders", TEXT, r"%", rf"{_PERCENT}[-_0^#]?[a-zA-Z](?![a-z]{{2}})|%%"
    ),
    "escape": Pattern(
        "placeholders",
        VALUE,
        r"\\",
        r"\\[nrt](?![a-z]\b)|\\u[0-9a-fA-F]{4}|\\x[0-9a-fA-F]{2}|\\\+?[a-z]{1,20}+\d?\*?",
    ),
    "option": Pattern(
        "options",
        OPTION,
        r"--",
        rf"(?<![{_W}-])--(?:\[no-\])?[A-Za-z0-9][\w-]{{0,80}}(?<!-)(?:=[a-z0-9][a-z0-9_-]{{0,80}}+)?",
    ),
    "short option": Pattern(
        "options",
        OPTION,
        r"-(?<!\w-)[A-Za-z?]",
        rf"{_DASH}[A-Za-z?](?!{_W})",
    ),
    "word option": Pattern(
        "options",
        OPTION,
        r"-(?<![\w-]-)[A-Za-z]",
        rf"{_DASH}[A-Za-z][\w-]{{1,80}}+",
        doubtful=True,
    ),
    "dotted": Pattern(
        "identifiers",
        CODE,
        r"\.[a-z_]",
        rf"{_EDGE}(?:[{_W}-]{{2,80}}+|\*|[a-z](?=\.[a-z]{{3}}))(?:\.[{_W}-]{{1,80}}+){{0,8}}\.[a-z_][A-Za-z0-9_-]{{0,80}}+"
        rf"(?!{_W})(?<!\b\p{{L}}{{1,3}}\.\p{{L}}(?=\.))(?:\(\))?"
        rf"|{_EDGE}\.[a-z]{{2,80}}+(?<=(?:^|[\s\p{{QMark}}(])\.[a-z]+)(?!{_W})",
    ),
    # One underscore in a capitalised word marks a menu's key, as in "Con_nect".
    "underscored": Pattern(
        "identifiers",
        CODE,
        r"_|::|\(\)",
        rf"(?<!{_W})(?!(?:\p{{Lu}}\p{{Ll}}*+_\p{{Ll}}++|_\p{{L}}\p{{Ll}}*+)\b)"
        rf"(?=_*+[A-Za-z])(?=[A-Za-z0-9]{{0,80}}+_){_NAME}(?!{_W})(?:\(\))?"
        rf"|(?<!{_W}){_NAME}(?:(?:::{_NAME}){{1,8}}(?:\(\))?|\(\))",
    ),
    # Markdown's, and a string with a prefix, whose first quote would pass for an apostrophe.
    "code": Pattern(
        "identifiers",
        CODE,
        r"""`|['"](?<=\b\w.)""",
        r"(?<![\w`])`[^`\s][^`]{0,200}+(?<!\s)`(?![\w`])"
        r"""|(?<![\w%\\'"`-])[BEUXbfru](['"])(?!\p{L})[^\p{QMark}\s]{1,80}+\1(?!\w)""",
    ),
    "emoji": Pattern("identifiers", CODE, r" :[a-z]|^:", r"(?<!\S):[a-z][a-z0-9_+-]{1,40}+:(?!\w)"),
    "handle": Pattern("identifiers", CODE, r"[@#]", rf"(?<![{_W}&])[@#]\p{{L}}{_W}{{1,80}}+"),
}

# Our own signs must not reach a token, so these are slots whatever the settings say.
_CONTROL = re.compile(rf"\x1b\[[0-9;]{{0,40}}m|[\x00-\x08\x0e-\x1b\x7f-\x84\x86-\x9f{SIGNS}]")
# Any of the hints, or a control character. Most lines of prose have none, and are not searched.
_HINT = re.compile(
    rf"[%{{<\\$@#_/`&\x00-\x08\x0e-\x1b\x7f-\x9f{SIGNS}]|\.\w|:[\w:+]|-(?<!\w-)\S|--|\[[X\[]|\(\)"
    r"""|['"](?<=\b\w.)"""
)
_BULLETS = "•◦▪▫▸►▶‣●○■□◆◇★☆✓✔☐☑➢➤※・①-⑳⑴-⒛❶-❿㉠-㉭"
_HAN_NUMBER, _HANGUL_COUNTERS = "[一二三四五六七八九十]{1,3}", "가나다라마바사"
_COUNTER = (
    rf"(?:\d{{1,3}}|[ivx]{{2,4}}|[IVX]{{2,4}}|{_HAN_NUMBER}|[{_HANGUL_COUNTERS}]"
    r"|(?![\p{Han}\p{Hangul}])\p{L}\p{M}?)"
)
# With a full stop, most letters are initials or abbreviations.
_LIST_MARK = regex.compile(
    rf"(?:(?:[-*+·–—→]|>{{1,9}}|#{{1,6}}|\[(?:[ x]|\d{{1,3}})\]|\(?{_COUNTER}\)|\d{{1,3}}-"
    r"|\d{1,3}(?:\.\d{1,3}){0,5}\.|\d{1,3}(?:\.\d{1,3}){2,5}|[IVX]{2,4}\."
    rf"|[a-zα-εא-ה{_HANGUL_COUNTERS}]\.(?!\s*\p{{L}}\.)|\\(?:[pm]|(?:q|s|li|pi|mt)\d?))\s++"
    rf"|(?:[{_BULLETS}]|（{_COUNTER}）|(?:\d{{1,3}}|{_HAN_NUMBER})[、．）](?!\d)"
    rf"|(?:\({_COUNTER}\)|\d{{1,3}}[.)])(?=[{UNSPACED}]))\s*+){{1,4}}"
)
_COLUMN_GAP = re.compile(r"(?<=\S) {3,}(?=\S)")
_TAG_NAME = re.compile(r"[<\[]/?([^\s/>=\]]+)")
# HTML's, which are tags even with no partner on the line. `<file>` or `<s>` alone is a word.
_HTML = re.compile(r"[abipu]|br|hr|wbr|em|strong|span|div|code|su[bp]|li|[uo]l|t[dhr]|h[1-6]", re.I)
_BREAKS = re.compile(r"br|hr|wbr|p|div|li|t[dhr]", re.I)
_BETWEEN_PLACEHOLDERS = re.compile(r"[-.:/@=_+*x]{0,3}")
_PLACEHOLDERS = TEXT, NUMBER, VALUE
_UNNUMBERED = re.compile(r"%[sd]|\{\}")


def compiled(pattern: str) -> regex.Pattern[str]:
    """A user's pattern."""
    try:
        return regex.compile(pattern)
    except (regex.error, RecursionError, OverflowError, ValueError, KeyError) as error:
        raise HpbgpuError(
            f"protect.pattern={shown(pattern)} is not a regular expression ({error}). Put a "
            "backslash before a sign that stands for itself."
        ) from None


class SpanFinder:
    """Finds the `PATTERNS` with these `names`, list marks if `lists`, and a user's `pattern`."""

    def __init__(self, names: Collection[str], lists: bool, pattern: str | None = None) -> None:
        self._names, self._lists = [name for name in PATTERNS if name in names], lists
        self._pattern = compiled(pattern) if pattern else None
        self._hints = [re.compile(PATTERNS[name].hint).search for name in self._names]

    def has(self, name: str) -> bool:
        return name in self._names

    def matches(self, line: str) -> Iterator[tuple[str, regex.Match[str]]]:
        """Those of the built-in patterns, with their names. Of two that start together, the
        earlier pattern's wins."""
        if not _HINT.search(line):
            return
        found = [
            (name, match)
            for name, hint in zip(self._names, self._hints, strict=True)
            if hint(line)
            for match in _expression(name).finditer(line)
        ]
        done = 0
        for name, match in sorted(found, key=lambda each: each[1].start()):
            if match.start() >= done:
                yield name, match
                done = match.end()

    def find(self, line: str, given: Sequence[Span] = ()) -> list[Span]:
        """In order, with no overlap. Of two that overlap, the first wins, and then the longer."""
        spans = [*given, *self._of_user(line)]
        if _HINT.search(line):
            spans += self._built_in(line)
            spans += [Span(*each.span(), VALUE, each[0]) for each in _CONTROL.finditer(line)]
        if spans and line.lstrip().startswith("-") and "option" in self._names:
            # A line of a program's help: its description starts in a column of its own.
            spans += [Span(*gap.span(), GAP, gap[0]) for gap in _COLUMN_GAP.finditer(line)]
        if spans:
            spans = _joined(line, _with_tags_paired(line, _disjoint(spans)))
        return _with_list_mark(line, spans) if self._lists else spans

    def _built_in(self, line: str) -> list[Span]:
        spans = []
        for name, found in self.matches(line):
            slot = PATTERNS[name].slot
            if slot in FREE_SLOTS and _UNNUMBERED.search(found[0]):
                slot = TEXT
            spans.append(Span(found.start(), found.end(), slot, found[0]))
        return spans

    def _of_user(self, line: str) -> list[Span]:
        if self._pattern is None:
            return []
        try:
            found = list(self._pattern.finditer(line, timeout=_PATTERN_SECONDS))
        except TimeoutError:
            raise HpbgpuError(
                f"protect.pattern took over {_PATTERN_SECONDS} seconds on the line {shown(line)}. "
                "Train with a pattern that has no repeat inside a repeat."
            ) from None
        starts = (each.end() - len(each[0].lstrip()) for each in found)
        texts = (each[0].strip() for each in found)
        return [Span(at, at + len(t), TERM, t) for at, t in zip(starts, texts, strict=True) if t]


@cache
def _expression(name: str) -> regex.Pattern[str]:
    return regex.compile(PATTERNS[name].expression, regex.V1)


def _disjoint(spans: list[Span]) -> list[Span]:
    kept: list[Span] = []
    for span in sorted(spans, key=lambda span: (span.start, -span.end)):
        if not kept or kept[-1].end <= span.start:
            kept.append(span)
    return kept


def _with_tags_paired(line: str, spans: list[Span]) -> list[Span]:
    """Tags come as points. Those with a partner open and close; some others are no tags."""
    roles: dict[int, str | None] = {}
    unclosed: list[tuple[str, int]] = []
    for number, (_, end, slot, text) in enumerate(spans):
        if slot != POINT or not (named := _TAG_NAME.match(text)) or text[1] in "?!":
            continue
        name, names = named[1], [name for name, _ in unclosed]
        if text.endswith("/>") or name.lower() == "img":  # as XLIFF's, it may stand for a word
            roles[number] = POINT if _BREAKS.fullmatch(name) else VALUE
        elif text == "<s>" and not line[end : end + 1].strip():
            roles[number] = None
        elif text[1] != "/":
            roles[number] = (
                POINT if "=" in text or text[0] == "[" or _HTML.fullmatch(name) else None
            )
            if len(unclosed) < _MOST_NESTED_TAGS:
                unclosed.append((name, number))
        elif name in names:
            depth = len(names) - 1 - names[::-1].index(name)
            roles[unclosed[depth][1]], roles[number] = OPENING, CLOSING
            del unclosed[depth:]
        elif name == "s":
            roles[number] = None
    chosen = ((span, roles.get(number, span.slot)) for number, span in enumerate(spans))
    return [span._replace(slot=role) for span, role in chosen if role]


def _joined(line: str, spans: list[Span]) -> list[Span]:
    """`%s:%d`, `%d%%` and `--%s` are one span each, so that nothing comes between their parts."""
    joined: list[Span] = []
    for span in spans:
        last = joined[-1] if joined else None
        if (
            last
            and {last.slot, span.slot}.isdisjoint((*MARKUP, TERM, GAP))
            and (last.slot in _PLACEHOLDERS or span.slot in _PLACEHOLDERS)
            and _BETWEEN_PLACEHOLDERS.fullmatch(line, last.end, span.start)
        ):
            slot = last.slot if last.slot in ORDERED_SLOTS else span.slot
            joined[-1] = Span(last.start, span.end, slot, "")
            continue
        before = line[max(span.start - 3, last.end if last else 0) : span.start]
        if span.slot in _PLACEHOLDERS and (dashes := re.search(r"(?<![\w-])--?$", before)):
            span = Span(span.start - len(dashes[0]), span.end, OPTION, "")
        joined.append(span)
    return [span._replace(text=span.text or line[span.start : span.end]) for span in joined]


def _with_list_mark(line: str, spans: list[Span]) -> list[Span]:
    """The line's indent and list mark as points. The mark may follow tags."""
    start = len(line) - len(line.lstrip())
    spaces = re.sub("[^\t\u3000]", " ", line[:start])
    indent = [Span(0, start, POINT, spaces)] if 0 < start < len(line) else []
    tags = 0
    while tags < len(spans) and spans[tags].slot in MARKUP and spans[tags].start == start:
        start, tags = spans[tags].end, tags + 1
        while line[start : start + 1].isspace():
            start += 1
    mark = _LIST_MARK.match(line, start)
    if not mark or mark.end() == len(line):
        return indent + spans
    rest = [span for span in spans[tags:] if span.end > mark.end()]
    if rest and rest[0].start < mark.end():
        return indent + spans
    text = mark[0].rstrip()
    return [*indent, *spans[:tags], Span(start, start + len(text), POINT, text), *rest]
