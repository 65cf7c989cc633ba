"""Limits on input. `docs/translating.md` says what happens past each."""

from __future__ import annotations

MOST_LINE_CHARACTERS = 1_000_000
MOST_SEGMENT_TOKENS = 200  # a longer line is translated in pieces
MOST_LISTED_TOKENS = 5_000_000  # a line's tokens times the size of its n-best list
MOST_LATTICE_NODES, MOST_LATTICE_ARCS = 2_000, 20_000
MOST_NESTING = 20  # of brackets in a setting

LONG_LINE = (
    f"is over the limit of {MOST_LINE_CHARACTERS:,} characters a line. Break it into paragraphs."
)
