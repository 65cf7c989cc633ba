"""Each training stage's time, memory and disk as the corpus grows. `docs/results.md` has some.

Plain copies of a corpus add no rules. So in each further copy, every pair has phrase pairs
replaced by those of other pairs, and some of the rarer words are spelled anew.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.training import measure
from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array
from hpbgpu.corpus.preparing import load_data
from hpbgpu.grammar.blocks import SOURCE_END, SOURCE_START, LinkIndex, find_blocks
from hpbgpu.settings.commands import DataSettings, TrainSettings

_LONGEST_PHRASE, _REPLACED = 4, 3  # words a side; tries a pair
_COMMON_WORDS, _RESPELLED_SHARE = 100, 0.25


def grown(bitext: Bitext, words: list[list[str]], copies: int) -> Iterator[list[list[str]]]:
    """Each copy's source lines and target lines. The first copy is the corpus itself."""
    limits = _LONGEST_PHRASE, _LONGEST_PHRASE
    blocks = find_blocks(LinkIndex.of(bitext), range(bitext.source.rows), limits, loose=False)
    for copy in range(copies):
        random = np.random.default_rng(copy)
        swaps = _swaps(bitext, blocks, random) if copy else np.zeros((0, 2, 4), np.int32)
        sides = []
        for side, (text, spellings) in enumerate(zip(bitext[:2], words, strict=True)):
            counts = np.bincount(text.values, minlength=len(spellings))
            rare = np.argsort(np.argsort(-counts, kind="stable")) >= _COMMON_WORDS
            respelled = rare & (random.random(len(rare)) < _RESPELLED_SHARE * (copy > 0))
            copy_spellings = np.array(spellings, object)
            copy_spellings[respelled] += f"_{copy}"
            tokens = copy_spellings[text.values]
            cells = tokens.copy()
            for (start, end), (first, after) in swaps[:, :, 2 * side : 2 * side + 2].tolist():
                cells[start:end] = ""
                cells[start] = " ".join(tokens[first:after])
            lines = np.split(cells, text.offsets[1:-1])
            sides.append([" ".join(filter(None, line)) for line in lines])
        yield sides


def _swaps(bitext: Bitext, blocks: Array, random: np.random.Generator) -> Array:
    """(swaps, 2, 4): blocks that don't overlap, each with another of as many source words."""
    lengths = blocks[:, SOURCE_END] - blocks[:, SOURCE_START]
    other = np.empty(len(blocks), np.int64)
    for length in np.unique(lengths):
        other[lengths == length] = random.permutation(np.flatnonzero(lengths == length))
    taken, chosen = [np.zeros(len(side.values), np.bool_) for side in bitext[:2]], []
    for block in random.permutation(len(blocks))[: _REPLACED * bitext.source.rows].tolist():
        start, end, first, after = blocks[block].tolist()
        if not (taken[0][start:end].any() or taken[1][first:after].any()):
            taken[0][start:end] = taken[1][first:after] = True
            chosen.append(block)
    return np.stack([blocks[chosen], blocks[other[chosen]]], axis=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", help="a prefix of tokenised text, with its links in PREFIX.align")
    parser.add_argument("languages", nargs=2)
    parser.add_argument("overrides", nargs="*", help="settings of hpbgpu train")
    parser.add_argument("--pairs", type=int, default=30_000, help="of the corpus, at 1 ×")
    parser.add_argument("--sizes", type=int, nargs="+", default=[1, 3, 10])
    parser.add_argument("--work", type=Path, default=Path("runs/scale"))
    given = parser.parse_args()
    source, target = given.languages
    files = DataSettings(given.corpus, source=source, target=target)
    files.alignment = f"{given.corpus}.align"
    data = load_data(TrainSettings(data=files, text="tokenized", tuner="none"))
    assert data.links is not None
    pairs = np.arange(min(given.pairs, data.source.rows))
    bitext = Bitext(data.source, data.target, data.links).take(pairs)
    copies = list(
        grown(bitext, [data.source_words.words, data.target_words.words], max(given.sizes))
    )
    for size in given.sizes:
        work = given.work / f"{size}x"
        work.mkdir(parents=True, exist_ok=True)
        for side, code in enumerate(given.languages):
            text = "".join(line + "\n" for copy in copies[:size] for line in copy[side])
            (work / f"train.{code}").write_text(text, encoding="utf-8")
            tokens = text.split()
            print(f"{size} × {code}: {len(tokens):,} words, {len(set(tokens)):,} distinct")
        names = f"data.train={work / 'train'}", f"data.source={source}", f"data.target={target}"
        measure([*names, "text=tokenized", *given.overrides], work).show()


if __name__ == "__main__":
    main()
