"""Text with tabs or `|||` between its sides, or as a spreadsheet saves it."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import BinaryIO

from hpbgpu.core.errors import InputError
from hpbgpu.core.progress import log
from hpbgpu.documents.base import Request, Unit
from hpbgpu.documents.columns import SAMPLE_CHARACTERS, SAMPLE_ROWS, Row, usual_width
from hpbgpu.documents.terms import table_of
from hpbgpu.text.limits import MOST_UNIT_CHARACTERS
from hpbgpu.text.lines import skip_long_lines, split_block, stream_blocks

Lines = Iterable[tuple[int, str]]  # each with its number

_QUOTED = re.compile(r'"[^"]*+(?:""[^"]*+)*+"')
_ARROWS = "=>", "->", "→", "="  # of a glossary that was typed
_TERM_MARKS = *_ARROWS, *"\t;,"


class NoColumns(InputError):
    """Most lines have no separator."""


def units(stream: BinaryIO, request: Request) -> Iterator[Unit]:
    warned = set[int | None]()

    def skip(error: InputError) -> None:
        if error.line not in warned:
            skip_long_lines(error)
            warned.add(error.line)

    def lines() -> Lines:
        stream.seek(0)
        blocks = stream_blocks(stream, request.name, request.encoding, skip=skip)
        return enumerate(chain.from_iterable(map(split_block, blocks)), 1)

    return table_of(_rows(lines, request), request, is_text=True).units()


def _rows(lines: Callable[[], Lines], request: Request) -> Iterator[Row]:
    name, sample, size = request.name, [], 0
    for number, line in islice((each for each in lines() if each[1].strip()), SAMPLE_ROWS):
        sample.append((number, line))
        if (size := size + len(line)) > SAMPLE_CHARACTERS:
            break
    if not sample:
        if request.is_glossary:
            return iter(())
        raise InputError(name, None, "is empty. Give one sentence a line.")
    if declared := re.fullmatch(r'"?sep=([^"\r])"?\W*', sample[0][1]):  # Excel's way to name it
        return _Csv(name, declared[1], sample[1:]).reported(islice(lines(), sample[0][0], None))
    tabs, bars = (sum(mark in line for _, line in sample) for mark in ("\t", "|||"))
    if 2 * max(tabs, bars) <= len(sample):
        if not request.is_glossary:
            return _likeliest_csv(name, sample).reported(lines())
        if ".csv" in name.lower() or not (tabs or bars):
            return _term_rows(lines(), name, sample)
    if bars > tabs:
        return _bar_rows(lines())
    dialect = _Csv(name, "\t", sample)
    return dialect.reported(lines()) if _has_quoting(lines, dialect) else _tab_rows(lines())


def _term_rows(lines: Lines, name: str, sample: list[tuple[int, str]]) -> Iterator[Row]:
    """In a glossary, most lines may be a term alone."""
    counts = Counter(mark for _, line in sample for mark in _TERM_MARKS if mark in line)
    arrow = max(_ARROWS, key=counts.__getitem__)
    if 2 * counts[arrow] > len(sample) and ".csv" not in name.lower():
        return (Row(number, line.split(arrow, 1)) for number, line in lines)
    with suppress(NoColumns):
        return _likeliest_csv(name, sample).reported(lines)
    if ".csv" not in name.lower():
        return _tab_rows(lines)
    return _Csv(name, max("\t;,", key=counts.__getitem__), sample).reported(lines)


def _bar_rows(lines: Lines) -> Iterator[Row]:
    for number, line in lines:
        spaced = line.split(" ||| ")  # so that a word may hold bars of its own
        yield Row(number, spaced if len(spaced) > 1 else line.split("|||"))


def _tab_rows(lines: Lines) -> Iterator[Row]:
    return (Row(number, line.split("\t")) for number, line in lines)


def _has_quoting(lines: Callable[[], Lines], dialect: _Csv) -> bool:
    """Between tabs, quotes are text, unless they stand as a spreadsheet would have put them."""
    words = quoted = 0
    all_needed = True
    for cell in chain.from_iterable(line.split("\t") for _, line in lines()):
        words += bool(cell) and not cell.isdigit()
        if '"' in cell:
            if not _QUOTED.fullmatch(cell):
                break
            quoted += 1
            all_needed &= '"' in cell[1:-1] or "," in cell
    else:
        return quoted > 0 and (all_needed or quoted >= words)

    def misfits(rows: Iterator[Row]) -> int:
        return sum(not dialect.fits(row) for row in rows if row.width)

    try:  # cells may hold line breaks
        return (plain := misfits(_tab_rows(lines()))) > 0 and misfits(dialect.rows(lines())) < plain
    except InputError:
        return False


def _likeliest_csv(name: str, sample: list[tuple[int, str]]) -> _Csv:
    """The separator that gives most rows one number of cells."""
    evenness, faults = dict[_Csv, float](), list[InputError]()
    for separator in ",;\t|":
        dialect, sizes = _Csv(name, separator, sample), Counter[int]()
        try:
            sizes.update(len(row.cells) for row in dialect.rows(sample) if row.width)
        except InputError as error:
            faults.append(error)  # it may be only that the sample ends inside a cell
        most = max((count for size, count in sizes.items() if size > 1), default=0)
        if sizes.total() > len(sample) // 10 or not faults:
            evenness[dialect] = most / max(sizes.total(), 1)
    if max(evenness.values(), default=0) > 0.5:
        return max(evenness, key=evenness.__getitem__)
    if faults and ".csv" in name.lower():
        raise max(faults, key=lambda fault: fault.line or 0)
    raise NoColumns(
        name,
        None,
        "has no columns. Put a tab or ||| between each source and its target, or name two "
        "files by what their names share, as in corpus/train for corpus/train.de and .en.",
    )


class _Csv:
    """CSV in which a quote that was never meant as quoting swallows no lines."""

    def __init__(self, name: str, separator: str, sample: list[tuple[int, str]]) -> None:
        self._name, self._separator = name, separator
        mark = re.escape(separator)
        self._cell = re.compile(rf" *+({_QUOTED.pattern}) *+(?:{mark}|\Z)|([^{mark}]*+){mark}?")
        # A comma in a sentence has a space after it, and one between cells has none.
        self._boundary = re.compile(mark if separator == "\t" else rf"{mark}(?=\S)")
        csv.field_size_limit(max(csv.field_size_limit(), MOST_UNIT_CHARACTERS))
        records = list[Row]()
        with suppress(csv.Error):
            records.extend(Row(0, cells) for cells in self._reader(line for _, line in sample))
        self._width = usual_width(records) or usual_width(self._alone(*each) for each in sample)
        self._is_quoting = any(
            '"' in quoted[1:-1] or separator in quoted
            for _, line in sample
            if '"' in line
            for quoted, _ in self._cell.findall(line)
        )
        self._strays = self._first_stray = 0

    def fits(self, row: Row) -> bool:
        return row.width <= self._width <= len(row.cells)

    def reported(self, lines: Lines) -> Iterator[Row]:
        self._strays = self._first_stray = 0
        yield from self.rows(lines)
        if self._strays:
            problem = (
                f"has a quote that does not enclose a cell, and is read as text ({self._strays} "
                'such lines). Inside quotes, write a quote as "".'
            )
            log.warning("%s", InputError(self._name, self._first_stray, problem))

    def rows(self, lines: Lines) -> Iterator[Row]:
        lines = iter(lines)
        following = next(lines, None)
        while first := following:
            held, fault = [first], ""
            try:
                row = Row(first[0], self._record(held, lines))
            except csv.Error as error:
                fault = str(error)
            if not fault and (len(held) == 1 or not self._swallows(row, held)):
                yield row
                following = next(lines, None)
                continue
            if not self.fits(self._alone(*first)):
                problem = f'is not valid CSV ({fault}). Inside quotes, write a quote as "".'
                raise InputError(self._name, first[0], problem)
            self._strays, self._first_stray = self._strays + 1, self._first_stray or first[0]
            # The last line's quote may open a true cell, so that line is read afresh.
            following = held.pop() if len(held) > 1 else next(lines, None)
            yield from (self._alone(*each) for each in held)

    def _record(self, held: list[tuple[int, str]], lines: Iterator[tuple[int, str]]) -> list[str]:
        """The cells of the record that starts in `held`, which gains the further lines."""
        if '"' not in held[0][1]:
            return held[0][1].replace("\r", " ").split(self._separator)

        def texts() -> Iterator[str]:
            size = 0
            while (size := size + len(held[-1][1]) + 1) <= MOST_UNIT_CHARACTERS:
                yield held[-1][1]
                if not (following := next(lines, None)):
                    return
                held.append(following)
            raise csv.Error(f"a row is over the limit of {MOST_UNIT_CHARACTERS:,} characters")

        return [cell.replace("\n", " ") for cell in next(self._reader(texts()))]

    def _reader(self, lines: Iterable[str]) -> Iterator[list[str]]:
        ended = (line.replace("\r", " ") + "\n" for line in lines)
        return csv.reader(ended, delimiter=self._separator, skipinitialspace=True, strict=True)

    def _swallows(self, row: Row, held: list[tuple[int, str]]) -> bool:
        """Whether a record of several lines is rather several rows, between two stray quotes."""
        filled = [each for each in held if each[1].strip()]
        # Two lines can look like rows by chance, and a program that quotes leaves no strays.
        if len(filled) == 2 and self._is_quoting and self.fits(row):
            return False
        whole = [
            self.fits(self._alone(*each)) and bool(self._boundary.search(each[1].strip()))
            for each in filled
        ]
        # The first line of a cell with line breaks can pass for a row, and so can the last.
        inside = any(self._boundary.search(cell.strip()) for cell in row.cells)
        return whole[0] and sum(whole) > 0.7 * len(whole) and (inside or not self.fits(row))

    def _alone(self, number: int, line: str) -> Row:
        """A line as a row of its own. Quotes count only around a whole cell."""
        if '"' not in line:
            return Row(number, line.split(self._separator))
        cells = [
            quoted[1:-1].replace('""', '"') if quoted else plain
            for quoted, plain in self._cell.findall(line)
        ]
        return Row(number, cells if line.endswith(self._separator) else cells[:-1])
