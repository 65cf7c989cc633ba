"""The match step: which source sides fit where."""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.jit import Number, inline, kernel
from hpbgpu.grammar.lookup import SourceSides, child
from hpbgpu.grammar.table import RuleTable
from hpbgpu.text.vocabulary import GAP

# The columns of a match. A gap at a source side's edge is matched to one word only, and is
# stretched when cubes are made; otherwise most of the walk would be repeated for each width.
SIDE, START, END, GAP_STARTS, GAP_ENDS, STRETCH = 0, 1, 2, 3, 5, 7
LEADING, TRAILING = 1, 2
MATCH_COLUMNS = 8


def find_matches(table: RuleTable, sentences: Ragged, max_span: int) -> Array:
    """(matches, MATCH_COLUMNS); SIDE is a node of the source trie that has rules."""
    sides = SourceSides.of(table)
    stack = np.empty((3 * max_span + 8, MATCH_COLUMNS), np.int32)
    room = 64 * len(sentences.values)
    while True:
        matches = np.empty((room, MATCH_COLUMNS), np.int32)
        count = _match(sides, sentences, max_span, stack, matches)
        if count <= room:
            return matches[:count]
        room = count


def word_matches(tokens: Array, widths: Array, sides: Array) -> Array:
    matches = np.zeros((len(tokens), MATCH_COLUMNS), np.int32)
    matches[:, SIDE], matches[:, START], matches[:, END] = sides, tokens, tokens + widths
    return matches


@inline
def _extend(
    source: Array, target: Array, node: Number, end: Number, gap_start: Number, gap_end: Number
) -> None:
    """Write `source`, with a new node and end and perhaps one more gap, to `target`."""
    for column in range(MATCH_COLUMNS):
        target[column] = source[column]
    target[SIDE], target[END] = node, end
    if gap_end:
        gap = 1 if source[GAP_ENDS] else 0
        target[GAP_STARTS + gap], target[GAP_ENDS + gap] = gap_start, gap_end


@kernel
def _match(sides: SourceSides, text: Ragged, max_span: int, stack: Array, matches: Array) -> int:
    words, count, item = text.values, 0, stack[len(stack) - 1]
    for sentence in range(len(text.offsets) - 1):
        for start in range(text.offsets[sentence] + 1, text.offsets[sentence + 1] - 1):
            limit = min(text.offsets[sentence + 1] - 1, start + max_span)
            for column in range(MATCH_COLUMNS):
                item[column] = 0
            item[START] = start
            _extend(item, stack[0], 1 + words[start], start + 1, 0, 0)
            _extend(item, stack[1], 1 + GAP, start + 1, start, start + 1)
            stack[1, STRETCH], top = LEADING, 2
            while top:
                top -= 1
                node, end = np.int64(stack[top, SIDE]), np.int64(stack[top, END])
                _extend(stack[top], item, node, end, 0, 0)
                if sides.first_rule[node] < sides.first_rule[node + 1] and node != 1 + GAP:
                    if count < len(matches):
                        _extend(item, matches[count], node, end, 0, 0)
                    count += 1
                if end == limit:
                    continue
                after = child(sides, node, words[end])
                if after:
                    _extend(item, stack[top], after, end + 1, 0, 0)
                    top += 1
                gap = child(sides, node, np.int32(GAP))
                if not gap or item[GAP_ENDS + 1]:
                    continue
                if sides.first_rule[gap] < sides.first_rule[gap + 1]:
                    if count < len(matches):
                        _extend(item, matches[count], gap, end + 1, end, end + 1)
                        matches[count, STRETCH] |= TRAILING
                    count += 1
                for later in range(end + 1, limit):
                    after = child(sides, gap, words[later])
                    if after:
                        _extend(item, stack[top], after, later + 1, end, later)
                        top += 1
    return count
