"""The grammar files of cdec and Joshua, whose rules carry any number of named values."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from hpbgpu.align.links import sorted_links
from hpbgpu.core.arrays import Array, Ragged, offsets_of
from hpbgpu.core.errors import InputError
from hpbgpu.core.progress import progress
from hpbgpu.exchange.configs import LARGEST_NUMBER, GrammarFile
from hpbgpu.grammar.listing import Columns, Listing, check_sides, gaps_in, read_rule_links
from hpbgpu.text.fields import read_fields
from hpbgpu.text.vocabulary import GAP, Vocabulary

_LAYOUT = "A rule is: [X] ||| source ||| target ||| values ||| links."
_SOURCE_GAP = re.compile(r"\[([^][,]+)(?:,([0-9]{1,2}))?\]")
_TARGET_GAP = re.compile(r"\[(?:([^][,]+),)?([1-9][0-9]?)\]")
# While a side is read, the gap numbered n is -n, and one with no number is GAP.
_OTHER_LABEL = -1000


class NamedValues(NamedTuple):
    """One entry a value. A rule lacks the values that it does not list."""

    rules: Array
    names: Array  # ids in `Lexicon.names`
    values: Array


class Lexicon(NamedTuple):
    source: Vocabulary
    target: Vocabulary
    names: Vocabulary
    unescape: Callable[[str], str] = str


def read_grammar(
    grammar: GrammarFile, label: str, lexicon: Lexicon, encoding: str = "utf-8"
) -> Iterator[tuple[Listing, NamedValues]]:
    """Blocks of rules, with no scores in their listings. New spellings join `lexicon`."""
    rules = 0
    for fields in progress(read_fields(grammar.path, encoding, keep_marks=True), "reading rules"):
        columns = Columns(fields)
        listing = _read_rules(columns, label, lexicon)
        rules += listing.source.rows
        yield listing, _read_values(columns, grammar, lexicon.names)
    if not rules:
        raise InputError(grammar.path, None, f"holds no rules. {_LAYOUT}")


def _symbol(
    vocabulary: Vocabulary,
    unescape: Callable[[str], str],
    gap: re.Pattern[str],
    label: str,
    spelling: str,
) -> int:
    if match := gap.fullmatch(spelling):
        return -int(match[2] or 0) if match[1] in (label, None) else _OTHER_LABEL
    return vocabulary.intern(unescape(spelling))


def _read_rules(columns: Columns, label: str, lexicon: Lexicon) -> Listing:
    fields, heads = columns.fields, columns.column(0)
    columns.refuse((heads.lengths != 1) | ~columns.has(2), f"this is not a rule. {_LAYOUT}")
    name = label.replace("{", "{{").replace("}", "}}")
    one_label = f"Only grammars with the one label {name} can be imported."
    others = heads.values[fields.spellings[fields.lines.values[heads.values]] != f"[{label}]"]
    fields.refuse(others, "this rule makes {}. " + one_label)

    sides, numbers = [], []
    for column, vocabulary, gap in (
        (1, lexicon.source, _SOURCE_GAP),
        (2, lexicon.target, _TARGET_GAP),
    ):
        tokens = columns.column(column)
        symbol = partial(_symbol, vocabulary, lexicon.unescape, gap, label)
        symbols = fields.convert(tokens.values, symbol, np.int32)
        fields.refuse(
            tokens.values[symbols == _OTHER_LABEL], "this rule has a gap {}. " + one_label
        )
        sides.append(Ragged(np.maximum(symbols, GAP), tokens.offsets))
        numbers.append(-symbols[symbols <= GAP])
    source, target = sides
    check_sides(columns, source, target)

    gap_rules, gap_links = _pair_gaps(columns, source, target, *numbers)
    written = read_rule_links(columns, 4, source, target)
    rule, links = written.owners(), written.values
    of_words = (source.values[source.offsets[rule] + links[:, 0]] != GAP) & (
        target.values[target.offsets[rule] + links[:, 1]] != GAP
    )
    joined = sorted_links(
        np.concatenate([gap_rules, rule[of_words]]),
        np.concatenate([gap_links, links[of_words]]),
        source.rows,
    )
    return Listing(source, target, joined, np.zeros((source.rows, 0)), np.zeros(source.rows))


def _pair_gaps(
    columns: Columns, source: Ragged, target: Ragged, source_numbers: Array, target_numbers: Array
) -> tuple[Array, Array]:
    """Each gap's rule, and its link."""
    gaps = gaps_in(source)
    columns.refuse(
        gaps != gaps_in(target), "the two sides have different numbers of gaps. Pair them."
    )
    source_at, target_at = (np.flatnonzero(side.values == GAP) for side in (source, target))
    rule = source.owners()[source_at]
    place = np.arange(len(rule)) - offsets_of(gaps)[rule] + 1
    columns.refuse(
        rule[(source_numbers != 0) & (source_numbers != place)],
        "the source gaps are out of order. Number them from 1, left to right.",
    )
    order = np.lexsort((target_numbers, rule))
    columns.refuse(
        rule[target_numbers[order] != place], "the target side must use each source gap once."
    )
    ends = source_at - source.offsets[rule], target_at[order] - target.offsets[rule]
    return rule, np.stack(ends, 1)


def _read_values(columns: Columns, grammar: GrammarFile, names: Vocabulary) -> NamedValues:
    fields, tokens = columns.fields, columns.column(3)
    distinct, inverse = np.unique(fields.lines.values[tokens.values], return_inverse=True)
    spellings = fields.spellings[distinct]
    labels = [spelling.rpartition("=")[0] for spelling in spellings]
    values = np.fromiter(map(_value, spellings), np.float64)[inverse]
    fields.refuse(
        tokens.values[~(np.abs(values) <= LARGEST_NUMBER)],
        "{} is not a value. Write a finite number, or Name=number, with spaces between values.",
    )
    names.add(filter(None, labels))
    ids, rule = names.lookup(labels)[inverse], tokens.owners()

    unnamed = np.flatnonzero(np.array([not label for label in labels], np.bool_)[inverse])
    place = np.arange(len(unnamed)) - np.searchsorted(rule[unnamed], rule[unnamed])
    numbered = [f"{grammar.unnamed}{number}" for number in range(place.max(initial=-1) + 1)]
    names.add(numbered)
    ids[unnamed] = names.lookup(numbered)[place]
    values[unnamed] *= grammar.unnamed_sign
    return NamedValues(rule.astype(np.int32), ids, values.astype(np.float32))


def _value(spelling: str) -> float:
    name, _, number = spelling.rpartition("=")
    try:
        return float("nan" if ";" in name else number)  # cdec also allows A=1;B=2
    except ValueError:
        return float("nan")
