"""Moses's hierarchical rule table, and its phrase table: the same without gaps or labels."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Literal, TextIO

import numpy as np

from hpbgpu.align.links import sorted_links
from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.errors import InputError
from hpbgpu.core.progress import progress
from hpbgpu.core.trie import pack
from hpbgpu.exchange.configs import LARGEST_NUMBER
from hpbgpu.grammar.listing import Columns, Listing, check_sides, read_rule_links, to_table
from hpbgpu.grammar.table import SHAPE, RuleTable
from hpbgpu.text.escapes import escape, unescape
from hpbgpu.text.fields import read_fields
from hpbgpu.text.vocabulary import GAP, Vocabulary

LOWEST_LOG = -100.0
_LABELLED_GAP = re.compile(r"\[[^][]+\]\[[^][]+\]")
_OTHER_LABEL = -1
_GAP, _BLOCK_RULES = "[X][X] ", 100_000
_LAYOUT = "A rule is: source [X] ||| target [X] ||| scores ||| links."
_PHRASE_LAYOUT = "A phrase pair is: source ||| target ||| scores, and may go on: ||| links."
NOT_PHRASES = (
    "belongs to a hierarchical system, and the config's search is phrase-based. "
    "Set [search-algorithm] to 3, or name a phrase table."
)


def read_rule_table(
    path: Path,
    features: int,
    source: Vocabulary,
    target: Vocabulary,
    encoding: str = "utf-8",
    phrases: bool = False,
) -> RuleTable:
    """Read a table with `features` scores a rule, adding its words to the vocabularies."""
    listings = [
        _read_block(Columns(fields), features, phrases, source, target)
        for fields in progress(read_fields(path, encoding, keep_marks=True), "reading rules")
    ]
    if not sum(len(listing.counts) for listing in listings):
        raise InputError(path, None, f"holds no rules. {_PHRASE_LAYOUT if phrases else _LAYOUT}")
    return to_table(listings, len(source), len(target))


def log_scores(probabilities: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(probabilities), LOWEST_LOG)


def read_log_scores(columns: Columns, number: int, layout: str) -> Array:
    """The logs of all the probabilities in a column."""
    tokens = columns.column(number).values
    probabilities = columns.fields.numbers(tokens, layout)
    columns.fields.refuse(tokens[probabilities < 0], "{} is negative. Scores are probabilities.")
    return log_scores(probabilities)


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


def _read_phrases(columns: Columns, *vocabularies: Vocabulary) -> list[Ragged]:
    fields, sides, labelled = columns.fields, [], True
    columns.refuse(~columns.has(2), f"this is not a phrase pair. {_PHRASE_LAYOUT}")
    for number, vocabulary in enumerate(vocabularies):
        tokens = columns.column(number)
        words = fields.convert(tokens.values, partial(_symbol, vocabulary), np.int32)
        fields.refuse(tokens.values[words <= GAP], "the gap {} " + NOT_PHRASES)
        last = fields.lines.values[np.append(0, tokens.values)[tokens.offsets[1:]]]
        labelled &= (fields.spellings == "[X]")[last] & (tokens.lengths > 1)
        sides.append(Ragged(words, tokens.offsets))
    columns.refuse(np.asarray(labelled), "the label [X] " + NOT_PHRASES)
    return sides


def _read_block(
    columns: Columns, features: int, phrases: bool, *vocabularies: Vocabulary
) -> Listing:
    fields, layout = columns.fields, _PHRASE_LAYOUT if phrases else _LAYOUT
    if phrases:
        source, target = _read_phrases(columns, *vocabularies)
    else:
        source, target = (_read_side(columns, *side) for side in enumerate(vocabularies))
    check_sides(columns, source, target)
    tokens = columns.column(2)
    columns.refuse(
        tokens.lengths != features, f"this rule does not have the config's {features} scores."
    )
    scores = read_log_scores(columns, 2, layout).reshape(-1, features)

    counts, tokens = np.zeros(source.rows), columns.column(4)
    counted = tokens.lengths >= 3
    counts[counted] = fields.numbers(tokens.values[tokens.offsets[:-1][counted] + 2], layout)
    written = read_rule_links(columns, 3, source, target)
    links = sorted_links(written.owners(), written.values, source.rows)
    _check_pairing(columns, source, target, links)
    return Listing(source, target, links, scores, np.clip(counts, 0, LARGEST_NUMBER))


def _check_pairing(columns: Columns, source: Ragged, target: Ragged, links: Ragged) -> None:
    rule, at_gap = links.owners(), []
    for side, ends in zip((source, target), links.values.T, strict=True):
        tokens = side.offsets[rule] + ends
        unpaired = (side.values == GAP) & (np.bincount(tokens, minlength=len(side.values)) != 1)
        columns.refuse(side.owners()[unpaired], "each gap needs exactly one link. Correct them.")
        at_gap.append(side.values[tokens] == GAP)
    columns.refuse(
        rule[at_gap[0] != at_gap[1]], "a link pairs a gap with a word. Pair gaps with gaps."
    )


def write_rule_table(
    stream: TextIO,
    table: RuleTable,
    vocabularies: Sequence[Vocabulary],
    rules: Array,
    scores: Callable[[Array], Array],
    form: Literal["rules", "phrases", "reordering"] = "rules",
) -> None:
    """Write these rules. `scores` gives the natural logs of some rules' probabilities.

    Phrases have no labels, and a reordering table has no links either.
    """
    source_words, target_words = (
        np.array([_GAP] + [escape(word) + " " for word in vocabulary.words[1:]], object)
        for vocabulary in vocabularies
    )
    label, links = "[X] " if form == "rules" else "", table.shapes.links
    pairs, number = np.unique(pack(*links.values.T), return_inverse=True)
    spelled = np.array([f"{pair >> 32}-{pair & 0xFFFFFFFF} " for pair in pairs.tolist()], object)
    shape_ends = " ||| " + _joined(spelled, Ragged(number, links.offsets)) + "|||"
    if form == "reordering":
        shape_ends[:] = ""
    shape_gaps = np.where(table.shapes.gaps()[:, :, 0] >= 0, _GAP, "").astype(object)

    for block in progress(np.array_split(rules, len(rules) // _BLOCK_RULES + 1), "writing rules"):
        shape, logs = table.targets[block, SHAPE], scores(block)
        runs = _joined(target_words, table.runs.sequences(table.targets[block, :SHAPE].ravel()))
        columns = [
            _joined(source_words, table.sources.sequences(table.source_nodes(block))),
            *(runs[0::3], shape_gaps[shape, 0], runs[1::3], shape_gaps[shape, 1], runs[2::3]),
            *np.exp(logs.astype(np.float64)).T,
            shape_ends[shape],
        ]
        layout = f"%s{label}||| %s%s%s%s%s{label}|||" + " %.8g" * logs.shape[1] + "%s\n"
        stream.write(layout * len(block) % tuple(np.stack(columns, 1).ravel()))


def _joined(spellings: Array, rows: Ragged) -> Array:
    """Each row's spellings as one string."""
    pieces = np.insert(spellings[rows.values], rows.offsets[1:], "\n")
    return np.array("".join(pieces).split("\n")[:-1], object)
