"""A classifier's training text, from files or from lists."""

from __future__ import annotations

import operator
from collections.abc import Iterable, Sequence
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hpbgpu.align.link_files import outside_link, read_links
from hpbgpu.align.links import Bitext, parse_link, sorted_links
from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.errors import HpbgpuError, shown
from hpbgpu.core.progress import log
from hpbgpu.reordering.classifier.sentences import Sentence, is_listing, word_lists
from hpbgpu.text.lines import read_lines
from hpbgpu.text.vocabulary import Vocabulary

Links: TypeAlias = str | Iterable[Sequence[int]]  # of one sentence pair


class AlignedText(NamedTuple):
    bitext: Bitext
    source_words: Vocabulary
    target_words: Vocabulary


def read_aligned(
    source: str | PathLike[str] | Iterable[Sentence],
    target: str | PathLike[str] | Iterable[Sentence],
    links: str | PathLike[str] | Iterable[Links],
    encoding: str,
) -> AlignedText:
    """A string is a path. Pairs with no links are left out."""
    corpus, sources = _side(source, "source", encoding)
    translation, targets = _side(target, "target", encoding)
    sides = sources, targets
    pairs = min(map(len, sides))
    # Blank lines at the end of one side can't put the pairs out of step.
    if any(any(side[pairs:]) for side in sides):
        raise HpbgpuError(
            f"{corpus} has {len(sources)} sentences, but {translation} has {len(targets)}. "
            "Each sentence of one must translate the same sentence of the other."
        )
    while pairs and not any(side[pairs - 1] for side in sides):
        pairs -= 1
    lengths = np.array([list(map(len, side[:pairs])) for side in sides], np.int64).T
    if isinstance(links, str | PathLike):
        found = read_links(Path(links).expanduser(), lengths, corpus, encoding)
    else:
        found = _listed_links(links, lengths, corpus)

    kept = np.flatnonzero(found.lengths)
    if not len(kept):
        raise HpbgpuError(f"{corpus} has no sentence with links, so there is nothing to learn.")
    if len(kept) < pairs:
        log.warning("%s: skipped %d of %d pairs with no links.", corpus, pairs - len(kept), pairs)
    vocabularies = Vocabulary(), Vocabulary()
    source_ids, target_ids = (
        words.encode([side[pair] for pair in kept.tolist()], grow=True)
        for words, side in zip(vocabularies, sides, strict=True)
    )
    return AlignedText(Bitext(source_ids, target_ids, found.take(kept)), *vocabularies)


def _side(
    given: str | PathLike[str] | Iterable[Sentence], argument: str, encoding: str
) -> tuple[str, list[list[str]]]:
    """Its name for messages, and its sentences."""
    if isinstance(given, str | PathLike):
        path = Path(given).expanduser()
        return str(path), [line.split() for line in read_lines(path, encoding)]
    return argument, word_lists(given, argument)


def _listed_links(links: Iterable[Links], lengths: Array, corpus: str) -> Ragged:
    if not is_listing(links):
        raise TypeError(f"links must be a path or a list, not {type(links).__name__}.")
    rows = [_pair_links(entry, f"links[{number}]") for number, entry in enumerate(links)]
    if len(rows) < len(lengths) or any(rows[len(lengths) :]):
        raise HpbgpuError(
            f"links has {len(rows)} entries, but {corpus} has {len(lengths)} sentences. "
            "Give one entry for each pair."
        )
    pairs = np.repeat(np.arange(len(rows)), list(map(len, rows)))
    positions = np.array(list(chain.from_iterable(rows)), np.int32).reshape(-1, 2)
    found = sorted_links(pairs, positions, len(lengths))
    if fault := outside_link(found, lengths):
        raise HpbgpuError(f"links[{fault[0]}]: {fault[1]}")
    return found


def _pair_links(entry: Links, place: str) -> list[tuple[int, int]]:
    if isinstance(entry, bytes) or not isinstance(entry, Iterable):
        raise TypeError(f"{place} must be a string or a list of pairs, not {type(entry).__name__}.")
    given = entry.split() if isinstance(entry, str) else entry
    return [_link(link, place) for link in given]


def _link(given: Any, place: str) -> tuple[int, int]:
    try:
        source, target = parse_link(given) if isinstance(given, str) else map(operator.index, given)
    except (TypeError, ValueError):
        source = target = -1
    if not (0 <= source < 2**31 and 0 <= target < 2**31):
        raise HpbgpuError(
            f"{place}: {shown(str(given))} is not a link. Give a source and a target position, "
            'counted from 0, as in "0-2" or (0, 2).'
        )
    return source, target
