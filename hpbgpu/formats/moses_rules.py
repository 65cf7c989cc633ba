"""Moses's hierarchical rule table."""

from __future__ import annotations

import re
from functools import partial
from pathlib import Path

import numpy as np

from hpbgpu.align.links import parse_link, sorted_links
from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.errors import InputError
from hpbgpu.core.progress import progress
from hpbgpu.formats.escapes import unescape
from hpbgpu.formats.rule_listing import Columns, Listing, gaps_in, to_table
from hpbgpu.grammar.table import MAX_GAPS, RuleTable
from hpbgpu.text.fields import read_fields
from hpbgpu.text.vocabulary import GAP, Vocabulary

LOWEST_LOG = -100.0
_LABELLED_GAP = re.compile(r"\[[^][]+\]\[[^][]+\]")
_OTHER_LABEL = -1
_LAYOUT = "A rule is: source [X] ||| target [X] ||| scores ||| links."


def read_rule_table(
    path: Path, features: int, source: Vocabulary, target: Vocabulary, encoding: str = "utf-8"
) -> RuleTable:
    """Read a table with `features` scores a rule, adding its words to the vocabularies."""
    listings = [
        _read_block(Columns(fields), features, source, target)
        for fields in progress(read_fields(path, encoding), "reading rules")
    ]
    if not sum(len(listing.counts) for listing in listings):
        raise InputError(path, None, f"holds no rules. {_LAYOUT}")
    return to_table(listings, len(source), len(target))


def log_scores(probabilities: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(probabilities), LOWEST_LOG)


def _symbol(vocabulary: Vocabulary, spelling: str) -> int:
    if _LABELLED_GAP.fullmatch(spelling):
        return GAP if spelling == "[X][X]" else _OTHER_LABEL
    return vocabulary.intern(unescape(spelling))


def _read_side(columns: Columns, number: int, vocabulary: Vocabulary) -> Ragged:
    fields, whole = columns.fields, columns.column(number)
    columns.refuse(whole.lengths == 0, f"a side of this rule is missing. {_LAYOUT}")
    labels = whole.values[whole.offsets[1:] - 1]
    only_x = "Only hierarchical rules with the one label X can be imported."
    unlabelled = labels[fields.spellings[fields.lines.values[labels]] != "[X]"]
    fields.refuse(unlabelled, "a side ends in {}, not [X]. " + only_x)
    tokens = columns.column(number, drop_last=True)
    symbols = fields.convert(tokens.values, partial(_symbol, vocabulary), np.int32)
    fields.refuse(tokens.values[symbols == _OTHER_LABEL], "the gap {} is not [X][X]. " + only_x)
    return Ragged(symbols, tokens.offsets)


def _read_block(columns: Columns, features: int, *vocabularies: Vocabulary) -> Listing:
    fields = columns.fields
    source, target = (_read_side(columns, *side) for side in enumerate(vocabularies))
    tokens = columns.column(2)
    columns.refuse(tokens.lengths != features, f"this rule lacks the config's {features} scores.")
    probabilities = fields.numbers(tokens.values, _LAYOUT)
    fields.refuse(tokens.values[probabilities < 0], "{} is negative. Scores are probabilities.")

    counts, tokens = np.zeros(source.rows), columns.column(4)
    counted = tokens.lengths >= 3
    counts[counted] = fields.numbers(tokens.values[tokens.offsets[:-1][counted] + 2], _LAYOUT)
    scores = log_scores(probabilities).reshape(-1, features)
    return Listing(source, target, read_rule_links(columns, 3, source, target), scores, counts)


def read_rule_links(columns: Columns, number: int, source: Ragged, target: Ragged) -> Ragged:
    """The links in a column, checked to pair the gaps."""
    tokens = columns.column(number)
    links = columns.fields.convert(tokens.values, parse_link, np.int32).reshape(-1, 2)
    sizes = np.stack([source.lengths, target.lengths], 1)[tokens.owners()]
    outside = np.any((links < 0) | (links >= sizes), axis=1)
    columns.fields.refuse(tokens.values[outside], "{} is not a link inside this rule.")
    found = sorted_links(tokens.owners(), links, source.rows)
    check_gaps(columns, source, target, found)
    return found


def check_gaps(columns: Columns, source: Ragged, target: Ragged, links: Ragged) -> None:
    gaps, rule = gaps_in(source), links.owners()
    columns.refuse(gaps > MAX_GAPS, f"this rule has more than {MAX_GAPS} gaps. Remove such rules.")
    columns.refuse(source.lengths == gaps, "this rule has no source word. Remove it.")
    owners = source.owners()
    adjacent = (source.values[1:] == GAP) & (source.values[:-1] == GAP) & (np.diff(owners) == 0)
    columns.refuse(owners[1:][adjacent], "this rule has adjacent source gaps. Remove such rules.")
    at_gap = []
    for side, ends in zip((source, target), links.values.T, strict=True):
        tokens = side.offsets[rule] + ends
        unpaired = (side.values == GAP) & (np.bincount(tokens, minlength=len(side.values)) != 1)
        columns.refuse(side.owners()[unpaired], "each gap of a rule needs exactly one link.")
        at_gap.append(side.values[tokens] == GAP)
    columns.refuse(
        rule[at_gap[0] != at_gap[1]], "a link pairs a gap with a word. Pair gaps with gaps."
    )
