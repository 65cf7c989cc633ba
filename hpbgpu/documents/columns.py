"""Rows of cells as pairs: finding the header, and the columns of the source and the target."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import chain
from typing import NamedTuple

from hpbgpu.core.errors import InputError, shown
from hpbgpu.core.progress import log
from hpbgpu.documents.base import Request, Unit
from hpbgpu.documents.headings import parse_heading
from hpbgpu.documents.sides import is_backward, labels_by_side, other_languages
from hpbgpu.text.languages import language_of
from hpbgpu.text.limits import MOST_COLUMNS

SAMPLE_ROWS, SAMPLE_CHARACTERS = 5000, 5_000_000  # what a table's layout is judged by
_HEADER_ROWS = 10  # a title and notes may stand above the header
_MOST_ODD_SHARE = 0.1


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def width(self) -> int:
        """Less the empty cells that spreadsheets leave at the end."""
        width = len(self.cells)
        while width and not self.cells[width - 1].strip():
            width -= 1
        return width

    def cell(self, column: int) -> str:
        return self.cells[column].strip() if column < len(self.cells) else ""


class Layout(NamedTuple):
    header: Row | None
    sides: tuple[int, int]  # the columns of the source and of the target
    is_named: bool = True  # whether the header chose them
    labels: tuple[int, int] | None = None  # columns that give each row's own languages
    remark: str = ""  # for the log, if the choice rests on a guess


def usual_width(rows: Iterable[Row]) -> int:
    widths = Counter(width for row in rows if (width := row.width) > 1)
    return max(widths, key=lambda width: (widths[width], -width), default=0)


class Table:
    """With `has_header`, the first row is known to be no pair.

    With `is_text`, the cells were cut at a separator, which may also have stood inside one.
    """

    def __init__(
        self, rows: Iterator[Row], request: Request, has_header: bool = False, is_text: bool = False
    ) -> None:
        self._request, self._has_header, self._is_text = request, has_header, is_text
        self._rows, self._sample, size = _without_blank_end(rows), list[Row](), 0
        for row in self._rows:
            self._sample.append(row)
            size += len(row.cells) + sum(map(len, row.cells))
            if row.width and (len(self._sample) >= SAMPLE_ROWS or size >= SAMPLE_CHARACTERS):
                break
        self._filled = [row for row in self._sample if row.width]
        self.is_empty = not self._filled

    def units(self) -> Iterator[Unit]:
        """A row with an empty side is a unit too, so that word links keep their lines."""
        name, (header, sides, _, labels, remark) = self._request.name, self.layout
        if remark:
            (log.warning if header else log.info)("%s %s", name, remark)
        start = header.line if header else 0
        # A cell too many means a separator inside the text, so the cells may be the wrong ones.
        sizes = Counter(
            len(row.cells) for row in self._filled if row.line > start and row.width > 1
        )
        usual = max(sizes, key=lambda size: (sizes[size], -size), default=0)
        widest = max(max(sides) + 1, len(header.cells) if header else 0, usual)
        rows = odd = first_odd = 0
        for row in chain(self._sample, self._rows):
            if row.line <= start or (header and row.cells == header.cells):
                continue
            rows += 1
            source, target = map(row.cell, sides)
            if self._is_text and len(row.cells) > widest and row.width > widest:
                odd, first_odd, source, target = odd + 1, first_odd or row.line, "", ""
            stated = labels and (row.cell(labels[0]), row.cell(labels[1]))
            backward = is_backward(stated, self._request.languages) if stated else False
            if backward is None:
                yield Unit(row.line, "", ())
            else:
                yield Unit(row.line, *((target, (source,)) if backward else (source, (target,))))
        if not rows:
            raise InputError(name, None, "has a header and no pairs. Give one pair a row.")
        if odd:
            problem = (
                f"has more than {widest} columns, so its sides are ambiguous ({odd} such lines). "
                "Quote text that holds the separator, or give two files."
            )
            if odd > _MOST_ODD_SHARE * rows:
                raise InputError(name, first_odd, problem)
            log.warning("%s They are skipped.", InputError(name, first_odd, problem))

    @cached_property
    def layout(self) -> Layout:
        if self.is_empty:
            raise InputError(self._request.name, None, "is empty. Give one pair a row.")
        columns = self._request.columns
        layout = self._as_asked(columns) if columns else self._by_header() or self._by_position()
        if layout:
            return layout
        usual = usual_width(self._filled)
        row = next((row for row in self._filled if row.width >= usual), self._filled[0])
        listed = ", ".join(shown(cell, 20) for cell in row.cells[:8])
        fault = (
            f"data.columns={columns} does not fit" if columns else "the sides are ambiguous among"
        )
        raise InputError(
            self._request.name,
            row.line,
            f"{fault} its columns ({listed}). Name the source's and the target's, by header or "
            "counting from 1, as in data.columns=2,3.",
        )

    @property
    def _possible_headers(self) -> list[Row]:
        rows = self._filled[: 1 if self._has_header else _HEADER_ROWS]
        return [row for row in rows if row.width <= MOST_COLUMNS]

    def _as_asked(self, columns: str) -> Layout | None:
        asked = [name.strip().casefold() for name in columns.split(",")]
        if len(asked) != 2:
            return None
        if all(name.isdecimal() and len(name) < 9 for name in asked):
            source, target = (int(name) - 1 for name in asked)
            widest = max(row.width for row in self._filled)
            if source != target and min(source, target) >= 0 and max(source, target) < widest:
                named = self._by_header()
                header = named.header if named else self._filled[0] if self._has_header else None
                return Layout(header, (source, target), is_named=bool(named))
        for row in self._possible_headers:
            names = [cell.strip().casefold() for cell in row.cells]
            # A nested field may go by the end of its name.
            ends = [name.rpartition(".")[2] for name in names]
            for headings in (names, ends):
                found = [[at for at, name in enumerate(headings) if name == one] for one in asked]
                if sides := _one_each(found):
                    return Layout(row, sides)
        return None

    def _by_header(self) -> Layout | None:
        for row in self._possible_headers:
            if sides := _one_each(self._by_language(row)):
                return Layout(row, sides)
            if layout := self._by_role(row):
                return layout
        return None

    def _by_language(self, header: Row) -> list[list[int]]:
        """For each side, the columns whose headings name it best."""
        languages = self._request.languages
        codes = {code.casefold() for code in languages}
        names = [
            name if (name := cell.strip()).casefold() in codes else parse_heading(cell).name
            for cell in header.cells
        ]
        # `id` is also Indonesian, and `no` Norwegian.
        named = {name for side in labels_by_side(languages, names) for name in side}
        columns = [at for at, name in enumerate(names) if name in named]
        columns = [at for at in columns if not self._is_numbered(header, at)]
        found = []
        for side in labels_by_side(languages, [names[at] for at in columns]):
            least = min(side.values(), default=0)
            found.append([at for at in columns if side.get(names[at]) == least])
        return found

    def _by_role(self, header: Row) -> Layout | None:
        headings = list(map(parse_heading, header.cells))
        texts: list[list[int]] = [[], []]
        labels: list[list[int]] = [[], []]
        for at, heading in enumerate(headings):
            if heading.role is not None:
                is_label = heading.is_label and all(map(language_of, self._below(header, at)[:20]))
                (labels if is_label else texts)[heading.role].append(at)
        # "source" goes before "source_url", although `url` is a language's code too.
        texts = [[at for at in side if not headings[at].name] or side for side in texts]
        if not texts[0]:
            texts[0].extend(at for at, cell in enumerate(header.cells) if cell.lower() == "text")
        if not (sides := _one_each(texts)):
            return None
        stated = headings[sides[0]].name, headings[sides[1]].name
        backward = is_backward(stated, self._request.languages)
        if backward is None:
            raise other_languages(self._request, stated, header.line)
        return Layout(header, sides[::-1] if backward else sides, labels=_one_each(labels))

    def _by_position(self) -> Layout | None:
        """Two columns of text, under no header or one that names a side at most."""
        usual = usual_width(self._filled)
        first = next((row for row in self._filled if row.width >= usual), self._filled[0])
        used = [
            at for at in range(min(usual, MOST_COLUMNS)) if any(r.cell(at) for r in self._filled)
        ]
        texts = [at for at in used if not self._is_numbered(first, at)]
        if len(texts) == 2 and (layout := self._by_half_a_header(first, texts)):
            return layout
        if len(used) != 2 or used[0] not in texts or self._has_header:
            return None
        remark = "has no header that names the languages: the source is its first column."
        return Layout(None, (used[0], used[1]), is_named=False, remark=remark)

    def _by_half_a_header(self, row: Row, columns: list[int]) -> Layout | None:
        """As "English, Wixarika": no list has every name of a small language."""
        names = [parse_heading(row.cell(at)).name for at in columns]
        below = self._below(row, columns[0]) + self._below(row, columns[1])
        has_sentences = 2 * sum(" " in cell for cell in below) >= len(below)
        # In a list of words, "no" or "it" is more likely a word than a code.
        is_short = min(map(len, names)) <= 3
        if not self._has_header and (
            (is_short and not has_sentences) or max(len(name.split()) for name in names) > 3
        ):
            return None
        stated = [language_of(name) or "" for name in names]
        found = [[at for at in side if at in columns] for side in self._by_language(row)]
        are_well_known = stated[0] != stated[1] and list(map(len, stated)) == [2, 2]
        if sum(map(len, found)) == 1 and stated[0] != stated[1]:
            if are_well_known and all(map(language_of, self._request.languages)):
                raise other_languages(self._request, names, row.line)
            backward = found[0] == columns[1:] or found[1] == columns[:1]
        elif are_well_known and not any(found):
            # "Ja, No" may be a pair, but "ja, no" above sentences is a header.
            is_sure = self._has_header or not is_short or "".join(map(row.cell, columns)).islower()
            if is_sure and all(map(language_of, self._request.languages)):
                raise other_languages(self._request, names, row.line)
            backward = False
        else:
            return None
        source, target = columns[::-1] if backward else columns
        remark = (
            f"has a header that does not name both languages: {shown(row.cell(source))} is taken "
            f"as the source and {shown(row.cell(target))} as the target. If that is wrong, set "
            "data.columns."
        )
        return Layout(row, (source, target), is_named=any(found), remark=remark)

    def _below(self, header: Row, column: int) -> list[str]:
        rows = (row for row in self._filled if row.line > header.line)
        return [cell for row in rows if (cell := row.cell(column))]

    def _is_numbered(self, header: Row, column: int) -> bool:
        """Whether a column holds the rows' numbers, and so is no side of the corpus."""
        cells = self._below(header, column)
        return bool(cells) and all(map(str.isdecimal, cells))


def _one_each(found: Iterable[list[int]]) -> tuple[int, int] | None:
    source, target = found
    return (source[0], target[0]) if len(source) == len(target) == 1 and source != target else None


def _without_blank_end(rows: Iterator[Row]) -> Iterator[Row]:
    blank = range(0)
    for row in rows:
        if not any(map(str.strip, row.cells)):
            blank = range(blank.start if blank else row.line, row.line + 1)
            continue
        if blank:
            yield from (Row(line, []) for line in blank)
            blank = range(0)
        yield row
