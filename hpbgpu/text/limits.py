"""Limits on input. `docs/translating.md` says what happens past each."""

from __future__ import annotations

MOST_LINE_CHARACTERS = 1_000_000
MOST_SEGMENT_TOKENS = 200  # a longer line is translated in pieces
MOST_LISTED_TOKENS = 5_000_000  # a line's tokens times the size of its n-best list
MOST_LATTICE_NODES, MOST_LATTICE_ARCS = 2_000, 20_000
MOST_NESTING = 20  # of brackets in a setting

MOST_UNIT_CHARACTERS = 2_000_000  # of a unit, entry, record or row, in all its languages
MOST_DOCUMENT_NESTING = 100  # of XML's elements and JSON's objects
MOST_OTHER_ELEMENTS = 1_000_000  # of XML, between two units
MOST_COLUMNS = 1024
MOST_DOCUMENT_BYTES = 64 << 20  # of a file that is translated whole
MOST_UNPACKED_BYTES = 2 << 30  # of a workbook
# Past its first bytes, a packed file may grow only so many times. Text grows 3 to 30 times.
FREELY_UNPACKED_BYTES, MOST_EXPANSION = 64 << 20, 400

LONG_LINE = (
    f"is over the limit of {MOST_LINE_CHARACTERS:,} characters a line. Break it into paragraphs."
)
