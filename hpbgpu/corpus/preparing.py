"""Reading and checking a run's text. All of it happens before any long work."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hpbgpu.align.link_files import read_links, with_pairs
from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.errors import HpbgpuError, InputError
from hpbgpu.core.hashing import group
from hpbgpu.core.progress import log
from hpbgpu.core.streaming.workspace import IN_MEMORY, RaggedColumn, Workspace, chosen_rows
from hpbgpu.corpus.checks.copies import pair_keys
from hpbgpu.corpus.checks.findings import findings
from hpbgpu.corpus.download import with_downloads
from hpbgpu.corpus.files import stream_parallel
from hpbgpu.corpus.parallel import Parallel, ParallelText, Place
from hpbgpu.corpus.references import join_ranges, without_blanks
from hpbgpu.corpus.stored_lines import StoredLines
from hpbgpu.settings.commands import TrainSettings
from hpbgpu.text.processing import TextProcessor
from hpbgpu.text.processors import learn_processor
from hpbgpu.text.segmenters import unsegmented_advice
from hpbgpu.text.vocabulary import Vocabulary

_DEV_SHARE, _MOST_DEV = 10, 1000  # with no dev set, hold out one pair in ten, up to this many
_SAMPLE_LINES = 2000

Skipped = dict[str, list[int | Place]]  # lines, by reason


@dataclass
class TrainingData:
    processor: TextProcessor
    source_words: Vocabulary
    target_words: Vocabulary
    source: Ragged
    target: Ragged
    links: Ragged | None
    dev: ParallelText | None
    test: ParallelText | None
    skipped: Skipped = field(default_factory=dict)


def load_data(settings: TrainSettings, space: Workspace = IN_MEMORY) -> TrainingData:
    data = with_downloads(settings.data)
    if not (data.train and data.source and data.target):
        raise HpbgpuError(
            "Name the corpus and its languages, as in data.train=corpus/train data.source=de "
            "data.target=en for the files corpus/train.de and corpus/train.en."
        )
    codes = data.source, data.target

    def read(prefix: str, space: Workspace = IN_MEMORY) -> Parallel[StoredLines]:
        return stream_parallel(prefix, *codes, settings.encoding, data.columns, space)

    train, merged = join_ranges(read(data.train, space), not (data.alignment or data.trees))
    named = {"data.dev": data.dev, "data.test": data.test}
    given = {name: join_ranges(read(prefix))[0] for name, prefix in named.items() if prefix}
    keys = pair_keys(train)
    for finding in findings(train, keys, given, codes):
        log.warning("%s", finding)
    dev = without_blanks(given["data.dev"].in_memory()) if data.dev else None
    test = given["data.test"].in_memory() if data.test else None
    texts = train.source, train.targets[0]
    processor = learn_processor(settings.text, texts, codes, settings.protect)
    sides = []
    for code, text, cut in zip(
        codes, texts, (processor.source_tokens, processor.target_tokens), strict=True
    ):
        sample = text[:: max(1, len(text) // _SAMPLE_LINES)]
        if advice := unsegmented_advice(list(map(cut, sample))):
            log.warning("%s: the %s side %s", train.name, code, advice)
        sides.append(_encoded(text, cut, space))
    lengths = np.column_stack([side.lengths for _, side in sides])
    links = None
    if data.alignment:
        path = Path(data.alignment).expanduser()
        links = read_links(path, lengths, train.name, settings.encoding, space)
        if settings.text != "tokenized":
            _refuse_links_on_words(path, links, texts, lengths, settings.text, space)

    kept, skipped = _cleaned(train, merged | _faults(settings, lengths, links))
    if dev is None and settings.tuner != "none":
        dev, kept = _hold_out(train, kept, keys, skipped)
    (source_words, source), (target_words, target) = (
        renumbered(words, chosen_rows(side, kept, space), space) for words, side in sides
    )
    log.info("Training on %d pairs, with %d source words.", len(kept), len(source.values))
    if links is not None:
        column = RaggedColumn(space, np.int32, 2)
        for some in chosen_rows(links, kept, space):
            column.append(some)
        links = column.finish()
    return TrainingData(
        processor, source_words, target_words, source, target, links, dev, test, skipped
    )


def _encoded(
    text: StoredLines, cut: Callable[[str], list[str]], space: Workspace
) -> tuple[Vocabulary, Ragged]:
    words, column = Vocabulary(), RaggedColumn(space, np.int32)
    for lines in text.blocks():
        column.append(words.encode(list(map(cut, lines)), grow=True))
    return words, column.finish()


def renumbered(
    words: Vocabulary, blocks: Iterable[Ragged], space: Workspace
) -> tuple[Vocabulary, Ragged]:
    """With only the words that these sentences have, in order of appearance."""
    used, ids, column = Vocabulary(), np.zeros(len(words), np.int32), RaggedColumn(space, np.int32)
    for block in blocks:
        new = block.values[ids[block.values] == 0]
        new = new[group(new.astype(np.int64))[1]]
        ids[new] = len(used) + np.arange(len(new))
        used.add(words.words[word] for word in new.tolist())
        column.append(Ragged(ids[block.values], block.offsets))
    return used, column.finish()


def _refuse_links_on_words(
    path: Path,
    links: Ragged,
    texts: tuple[StoredLines, StoredLines],
    lengths: Array,
    mode: str,
    space: Workspace,
) -> None:
    """Links made on the words as spaced also fit our finer tokens, and would be misread."""
    spaced = np.array([[len(line.split()) for line in text] for text in texts]).T
    recut = np.flatnonzero(np.any(spaced != lengths, axis=1) & (links.lengths > 0))
    if len(recut) and all(np.all(own < spaced[pairs]) for pairs, own in with_pairs(links, space)):
        raise InputError(
            path,
            int(recut[0]) + 1,
            f"the links fit the words between spaces, but text={mode} cuts this pair into other "
            "tokens. Add text=tokenized to keep your words, or leave out data.alignment.",
        )


def _faults(settings: TrainSettings, lengths: Array, links: Ragged | None) -> dict[str, Array]:
    shorter, longer, data = lengths.min(1), lengths.max(1), settings.data
    unit = "characters" if settings.text == "chars" else "words"
    faults = {
        "an empty side": shorter == 0,
        f"over data.max_length={data.max_length} {unit}": longer > data.max_length,
    }
    if settings.text != "tokenized":
        lopsided = longer > data.max_ratio * shorter
        faults[f"one side over data.max_ratio={data.max_ratio:g} times the other"] = lopsided
    if links is not None:
        faults["no links"] = links.lengths == 0
    return faults


def _cleaned(train: Parallel[StoredLines], faults: dict[str, Array]) -> tuple[Array, Skipped]:
    """The pairs to keep, and the lines of the others."""
    usable, skipped = np.ones(len(train.source), np.bool_), Skipped()
    for reason, faulty in faults.items():
        if pairs := np.flatnonzero(faulty & usable).tolist():
            skipped[reason] = list(map(train.line_of, pairs))
            log.warning(
                "%s: skipped %d of %d pairs with %s (line %s).",
                *(train.name, len(pairs), len(usable), reason, train.lines_of(pairs)),
            )
        usable &= ~faulty
    if not usable.any():
        found = "; ".join(f"{len(lines)} with {reason}" for reason, lines in skipped.items())
        raise InputError(train.name, None, f"has no usable pair: {found}.")
    return np.flatnonzero(usable), skipped


def _hold_out(
    train: Parallel[StoredLines], kept: Array, keys: Array, skipped: Skipped
) -> tuple[ParallelText | None, Array]:
    """A dev set of distinct pairs, and the pairs left to train on. Its copies join `skipped`."""
    distinct = kept[group(keys[kept])[1]]
    size = min(len(distinct) // _DEV_SHARE, _MOST_DEV)
    if not size:
        log.warning(
            "There is no data.dev and too little text to hold one out, so weights stay untuned."
        )
        return None, kept
    log.info("There is no data.dev, so %d training pairs are held out for tuning.", size)
    chosen = np.sort(np.random.default_rng(0).choice(distinct, size, replace=False))
    leaving = np.isin(keys[kept], keys[chosen])
    if copies := np.setdiff1d(kept[leaving], chosen).tolist():
        skipped["a copy held out for tuning"] = list(map(train.line_of, copies))
        log.info(
            "Their %d copies leave training too (line %s).", len(copies), train.lines_of(copies)
        )
    return train.select(chosen.tolist()), kept[~leaving]
