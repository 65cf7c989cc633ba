"""A corpus in one file, with tabs or `|||` between its sides, or as a spreadsheet saves it."""

from __future__ import annotations

import csv
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from hpbgpu.core.errors import InputError, shown
from hpbgpu.core.progress import log

_NAMES = (
    "arabic:ar bengali:bn chinese:zh czech:cs danish:da dutch:nl english:en englisch:en "
    "finnish:fi french:fr français:fr german:de deutsch:de greek:el hebrew:he hindi:hi "
    "hungarian:hu italian:it japanese:ja korean:ko norwegian:no persian:fa polish:pl "
    "portuguese:pt romanian:ro russian:ru spanish:es español:es swedish:sv tamil:ta "
    "turkish:tr ukrainian:uk urdu:ur vietnamese:vi"
)
_LANGUAGES = dict(entry.split(":") for entry in _NAMES.split())
_ROLES = (("source", "src", "original"), ("target", "tgt", "trg", "translation", "reference"))
_FILLERS = frozenset(("text", "sentence", "sentences", "segment", "language", "lang"))
_QUOTED = re.compile(r'"[^"]*(?:""[^"]*)*"')
_HEADER_ROWS = 10  # a title and blank rows may stand above the header
_MOST_ODD_SHARE = 0.1


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_columns(
    path: Path, lines: list[str], codes: tuple[str, str], columns: str | None
) -> tuple[list[int], list[str], list[str]]:
    """Each pair's line number, source and target. `columns` is the setting `data.columns`."""
    rows = _rows(path, lines)
    first, chosen = _choose(path, rows, codes, columns)
    header, rows = rows[:first][-1:], rows[first:]
    while rows and not _width(rows[-1]):
        rows.pop()
    if not rows:
        raise InputError(path, None, "has a header and no pairs. Give one pair a row.")
    # A cell too many means a separator inside the text, so the cells may be the wrong ones.
    widest = max(max(chosen) + 1, *map(_width, header), _usual_width(rows))
    odd = {row.line for row in rows if _width(row) > widest}
    if odd:
        problem = (
            f"has more than {widest} columns, so its sides are ambiguous ({len(odd)} such lines). "
            "Quote text that holds the separator, or give two files."
        )
        if len(odd) > _MOST_ODD_SHARE * len(rows):
            raise InputError(path, min(odd), problem)
        log.warning("%s They are skipped.", InputError(path, min(odd), problem))
    source, target = (
        ["" if row.line in odd else "".join(row.cells[at : at + 1]).strip() for row in rows]
        for at in chosen
    )
    return [row.line for row in rows], source, target


def _rows(path: Path, lines: list[str]) -> list[Row]:
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0]):  # Excel's way to name it
        return _csv_rows(path, ["", *lines[1:]], declared[1])[1:]
    filled = [line for line in lines if line.strip()]
    tabs, bars = (sum(mark in line for line in filled) for mark in ("\t", "|||"))
    if 2 * max(tabs, bars) > len(filled):
        return _tab_rows(path, lines) if tabs >= bars else _bar_rows(lines)
    readings, faults = [], []
    for separator in ",;\t|":
        try:
            readings.append(_csv_rows(path, lines, separator))
        except InputError as error:
            faults.append(error)
    best = max(readings, key=_evenness, default=[])
    if _evenness(best) > 0.5:
        return best
    if faults and ".csv" in path.name.lower():
        raise max(faults, key=lambda fault: fault.line or 0)
    raise InputError(
        path,
        None,
        "has no columns. Put a tab or ||| between each source and its target, or name two "
        "files by what their names share, as in corpus/train for corpus/train.de and .en.",
    )


def _bar_rows(lines: list[str]) -> list[Row]:
    def cells(line: str) -> list[str]:
        spaced = line.split(" ||| ")  # so that a word may hold bars of its own
        return spaced if len(spaced) > 1 else line.split("|||")

    return [Row(number, cells(line)) for number, line in enumerate(lines, 1)]


def _tab_rows(path: Path, lines: list[str]) -> list[Row]:
    """Quotes are text, unless all of them stand as a spreadsheet would have put them."""
    plain = [Row(number, line.split("\t")) for number, line in enumerate(lines, 1)]
    cells = [cell for row in plain for cell in row.cells if cell]
    quoted = [cell for cell in cells if '"' in cell]
    if all(map(_QUOTED.fullmatch, quoted)):
        needed = all('"' in cell[1:-1] or "," in cell for cell in quoted)
        words = [cell for cell in cells if not cell.isdigit()]
        return _csv_rows(path, lines, "\t") if needed or len(quoted) >= len(words) else plain
    try:  # cells may hold line breaks
        parsed = _csv_rows(path, lines, "\t")
    except InputError:
        return plain
    return parsed if _evenness(parsed) == 1 > _evenness(plain) else plain


def _csv_rows(path: Path, lines: list[str], separator: str) -> list[Row]:
    csv.field_size_limit(max(csv.field_size_limit(), 2**31 - 1))
    texts = (line.replace("\r", " ") + "\n" for line in lines)
    reader = csv.reader(texts, delimiter=separator, skipinitialspace=True, strict=True)
    rows, line = [], 1
    try:
        for cells in reader:
            rows.append(Row(line, [cell.replace("\n", " ") for cell in cells]))
            line = reader.line_num + 1
    except csv.Error as error:
        problem = f'is not valid CSV ({error}). Inside quotes, write a quote as "".'
        raise InputError(path, line, problem) from None
    return rows


def _width(row: Row) -> int:
    """Less the empty cells that spreadsheets leave at the end."""
    return next((at for at in range(len(row.cells), 0, -1) if row.cells[at - 1].strip()), 0)


def _usual_width(rows: list[Row]) -> int:
    widths = Counter(width for width in map(_width, rows) if width > 1)
    return max(widths, key=lambda width: (widths[width], -width), default=0)


def _evenness(rows: list[Row]) -> float:
    """The share of rows that have the commonest number of cells, of two or more."""
    sizes = Counter(len(row.cells) for row in rows if _width(row))
    return max((count / sizes.total() for size, count in sizes.items() if size > 1), default=0)


def _choose(
    path: Path, rows: list[Row], codes: tuple[str, str], columns: str | None
) -> tuple[int, list[int]]:
    """The first row of pairs, and the columns of the source and the target."""
    asked = [name.strip().casefold() for name in columns.split(",")] if columns else []
    first, found = _header(rows, codes, asked)
    if len(asked) == 2 and all(name.isdecimal() and len(name) < 9 for name in asked):
        chosen = [int(name) - 1 for name in asked]
        if min(chosen) >= 0 and max(chosen) < max(map(_width, rows)) and len(set(chosen)) == 2:
            return _header(rows, codes, [])[0], chosen
    elif found:
        return first, found
    used = sorted({at for row in rows for at, cell in enumerate(row.cells) if cell.strip()})
    used = [at for at in used if at < _usual_width(rows)]
    if len(used) == 2 and not columns and not _numbered(rows, used[0]):
        log.info("%s has no header that names the languages: the source is its first column.", path)
        return 0, used
    row = next((row for row in rows if _width(row) == _usual_width(rows)), rows[0])
    listed = ", ".join(shown(cell, 20) for cell in row.cells[:8])
    fault = f"data.columns={columns} does not fit" if columns else "the sides are ambiguous among"
    raise InputError(
        path,
        row.line,
        f"{fault} its columns ({listed}). Name the source's and the target's, by header or "
        "counting from 1, as in data.columns=2,3.",
    )


def _numbered(rows: list[Row], column: int) -> bool:
    """Whether a column holds the rows' numbers, and so is no side of the corpus."""
    cells = ["".join(row.cells[column : column + 1]).strip() for row in rows[1:] if _width(row)]
    return bool(cells) and all(map(str.isdecimal, cells))


def _header(rows: list[Row], codes: tuple[str, str], asked: list[str]) -> tuple[int, list[int]]:
    for number, row in enumerate(rows[:_HEADER_ROWS], 1):
        names = [cell.strip().casefold() for cell in row.cells]
        meanings = list(map(_meaning, names))
        if asked:
            ways = [[[at for at, name in enumerate(names) if name == own] for own in asked]]
        else:
            wanted = [[{code.casefold(), _meaning(code)} for code in codes], _ROLES]
            ways = [
                [[at for at, name in enumerate(names) if name == c.casefold()] for c in codes],
                *(
                    [[at for at, meaning in enumerate(meanings) if meaning in own] for own in way]
                    for way in wanted
                ),
            ]
        for sides in ways:
            if list(map(len, sides)) == [1, 1] and sides[0] != sides[1]:
                return number, [sides[0][0], sides[1][0]]
    return 0, []


def _meaning(heading: str) -> str:
    """`de` for "de", "de-DE", "German (Swiss)" or "text_de"; `source` for "Source text"."""
    plain = re.sub(r"\(.{0,30}\)|(?<=^[a-z]{2})[-_][a-z]{2}$", "", heading[:60].casefold())
    words = [word for word in re.split(r"[\s_:-]+", plain) if word and word not in _FILLERS]
    return _LANGUAGES.get(words[0], words[0]) if len(words) == 1 else ""
