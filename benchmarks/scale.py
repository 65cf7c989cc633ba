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
from hpbgpu.align.aligner import align
from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.corpus.preparing import load_data
from hpbgpu.grammar.blocks import SOURCE_END, SOURCE_START, LinkIndex, find_blocks
from hpbgpu.settings.commands import DataSettings, TrainSettings
from hpbgpu.settings.tables import AlignSettings
from hpbgpu.text.vocabulary import RESERVED, Vocabulary

Corpus = tuple[Bitext, list[list[str]]]  # with each side's words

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


def real_pairs(prefixes: list[str], codes: list[str], pairs: int, shortest: bool) -> Corpus:
    """Some pairs of these corpora, in their order. Our aligner links those that have no links."""
    vocabularies, pieces = [Vocabulary(), Vocabulary()], list[list[Ragged]]()
    is_linked = all(Path(f"{prefix}.align").exists() for prefix in prefixes)
    for prefix in prefixes:
        files = DataSettings(prefix, source=codes[0], target=codes[1])
        files.alignment = f"{prefix}.align" if is_linked else None
        data = load_data(TrainSettings(data=files, text="tokenized", tuner="none"))
        pieces.append([])
        sides = (data.source, data.source_words), (data.target, data.target_words)
        for every, (text, own) in zip(vocabularies, sides, strict=True):
            every.add(own.words[RESERVED:])
            pieces[-1].append(Ragged(own.ids_in(every)[text.values], text.offsets))
        pieces[-1] += [data.links] if data.links is not None else []
    source, target, *links = map(Ragged.concatenate, zip(*pieces, strict=True))
    order = np.argsort((source.lengths + target.lengths) * shortest, kind="stable")
    source, target, *links = (r.take(np.sort(order[:pairs])) for r in (source, target, *links))
    found = links[0] if links else align(source, target, AlignSettings(samplers=1))
    return Bitext(source, target, found), [each.words for each in vocabularies]


def write(corpus: Corpus, codes: list[str], folders: dict[int, Path]) -> None:
    """`train.CODE` in each folder, with as many copies as its key."""
    for folder in folders.values():
        folder.mkdir(parents=True, exist_ok=True)
    words, distinct = [0, 0], [set[str](), set[str]()]
    for copies, sides in enumerate(grown(*corpus, max(folders)), 1):
        for side, (code, lines) in enumerate(zip(codes, sides, strict=True)):
            text = "".join(line + "\n" for line in lines)
            for folder in (folder for size, folder in folders.items() if size >= copies):
                with open(folder / f"train.{code}", "a" if copies > 1 else "w", -1, "utf-8") as out:
                    out.write(text)
            tokens = text.split()
            words[side] += len(tokens)
            distinct[side].update(tokens)
            if copies in folders:
                size = f"{copies * len(lines):,} pairs, {words[side]:,} words"
                print(f"{code}: {size}, {len(distinct[side]):,} distinct", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.scale", description=__doc__)
    add = parser.add_argument
    add("corpus", help="prefixes of tokenised text, with commas between. Links are PREFIX.align")
    add("languages", nargs=2)
    add("overrides", nargs="*", help="settings of hpbgpu train")
    add("--pairs", type=int, default=30_000, help="of the corpus, at 1 ×")
    add("--shortest", action="store_true", help="takes the shortest pairs, and not the first")
    add("--sizes", type=int, nargs="+", default=[1, 3, 10])
    add("--work", type=Path, default=Path("runs/scale"))
    add("--only", choices=["write", "train"], help="write the corpora, or train on written ones")
    given = parser.parse_args()
    codes, folders = given.languages, {size: given.work / f"{size}x" for size in given.sizes}
    if given.only != "train":
        write(
            real_pairs(given.corpus.split(","), codes, given.pairs, given.shortest), codes, folders
        )
    for work in folders.values() if given.only != "write" else ():
        data = f"data.train={work / 'train'}", f"data.source={codes[0]}", f"data.target={codes[1]}"
        measure([*data, "text=tokenized", *given.overrides], work).show()


if __name__ == "__main__":
    main()
