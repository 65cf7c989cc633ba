"""The stages that train a tagger and parser, and analyse the training text with them."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.errors import HpbgpuError, InputError, shown
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.core.parts import Part
from hpbgpu.parser.analyser import Analyser
from hpbgpu.parser.conllu import Sentence, read_conllu
from hpbgpu.parser.retokenise import folded, tree_over
from hpbgpu.parser.trees import TAG, Trees
from hpbgpu.settings.preorder import ParserSettings
from hpbgpu.stages.cache import Stages
from hpbgpu.stages.networks import faster_device, network_stage
from hpbgpu.stages.run import Run
from hpbgpu.text.lines import open_input
from hpbgpu.text.processing import TextProcessor
from hpbgpu.text.vocabulary import Vocabulary

if TYPE_CHECKING:
    import torch

    from hpbgpu.parser.training import Trainer

Result = TypeVar("Result")

_CHECKED_SENTENCES = 20_000  # before any work; the stage that reads the file checks the rest
_BLOCK_SENTENCES = 500


def check_treebank(
    path: str | None,
    setting: str = "data.treebank",
    encoding: str = "utf-8",
    need_trees: bool = True,
) -> None:
    """Refuse a missing or faulty CoNLL-U file before the long stages."""
    if not path:
        raise HpbgpuError(
            f"This needs a treebank. Give a CoNLL-U file, as in {setting}=train.conllu; "
            "Universal Dependencies has them for many languages."
        )
    file = Path(path).expanduser()
    with open_input(file) as stream:
        if not stream.seekable():  # it is read for the stage's key, and again for its text
            raise InputError(file, None, "is a pipe. Give a file, which may be compressed.")
    sentences = islice(read_conllu(file, encoding, need_trees), _CHECKED_SENTENCES)
    tags = Trees.concatenate([sentence.tree for sentence in sentences]).tags
    if not len(tags):
        raise InputError(file, None, f"has no sentence. Give {setting} a CoNLL-U file.")
    if np.all(tags == TAG["X"]):
        raise InputError(file, None, "has no tags. Fill column 4 with universal tags.")


def parser_part(
    stages: Stages,
    treebank: str,
    settings: ParserSettings,
    runtime: Runtime,
    encoding: str = "utf-8",
    need_trees: bool = True,
) -> Part:
    """Train the tagger and parser, or take them from the cache.

    The key is only the treebank and the settings, so all systems share the stage.
    """
    path, trained = Path(treebank).expanduser(), replace(settings, beam=ParserSettings.beam)
    inputs, device = [*_contents(path, encoding), trained], runtime.device

    def sentences() -> list[Sentence]:
        check_treebank(treebank, encoding=encoding, need_trees=need_trees)
        return list(read_conllu(path, encoding, need_trees))

    def trial(where: torch.device) -> Trainer:
        from hpbgpu.parser.training import parser_trainer

        return parser_trainer(sentences(), trained)[1](where)

    def fit(checkpoint: Path) -> Part:
        from hpbgpu.parser.training import train_parser

        return train_parser(sentences(), trained, device, checkpoint)

    if runtime.undecided:
        device = faster_device(stages, "parser", inputs, trial)
    part = network_stage(stages, "parser", inputs, device, fit)
    return part if settings == trained else Part(part.arrays, part.meta | {"beam": settings.beam})


def trained_parser(run: Run, treebank: str) -> Part:
    return parser_part(
        run.stages, treebank, run.settings.parser, run.runtime, run.settings.encoding
    )


def trained_tagger(run: Run, treebank: str) -> Part:
    """Like `trained_parser`, from a treebank that may have tags but no trees."""
    settings = run.settings
    return parser_part(run.stages, treebank, settings.parser, run.runtime, settings.encoding, False)


def source_trees(run: Run, parser: Part | None, pairs: Array | None = None) -> Trees:
    """A projective tree for each kept pair, or for some `pairs`: from `data.trees`, or parsed."""
    text = run.data.source if pairs is None else run.data.source.take(pairs)
    words, encoding = run.data.source_words, run.settings.encoding
    source = Part.of(text=text, words=words.to_array())
    if run.settings.data.trees:
        path = Path(run.settings.data.trees).expanduser()
        part = run.stages.run(
            "trees",
            [source, *_contents(path, encoding)],
            lambda _: Part.of(trees=_given_trees(path, encoding, text, words, run.data.processor)),
        )
        return part.record("trees", Trees)
    assert parser is not None

    def build(_: Path) -> Part:
        blocks = _in_blocks(run, Analyser(parser, run.runtime).parse, text, words, "parsing")
        return Part.of(trees=Trees.concatenate(blocks))

    return run.stages.run("trees", [source, parser], build).record("trees", Trees)


def target_tags(run: Run, tagger: Part) -> Ragged:
    """A tag for each word of `run.data.target`."""
    text, words = run.data.target, run.data.target_words

    def build(_: Path) -> Part:
        blocks = _in_blocks(run, Analyser(tagger, run.runtime).tags, text, words, "tagging")
        return Part.of(tags=Ragged.concatenate(blocks))

    target = Part.of(text=text, words=words.to_array())
    return run.stages.run("tags", [target, tagger], build).record("tags", Ragged)


def _contents(path: Path, encoding: str) -> list[str]:
    with open_input(path) as stream:
        return [hashlib.file_digest(stream, "sha256").hexdigest(), encoding]  # type: ignore[call-overload]


def _spelled(text: Ragged, words: Vocabulary, rows: range) -> Iterator[list[str]]:
    return ([words.words[word] for word in text.row(row).tolist()] for row in rows)


def _in_blocks(
    run: Run,
    analyse: Callable[[list[list[str]]], Result],
    text: Ragged,
    words: Vocabulary,
    what: str,
) -> list[Result]:
    rows = range(text.rows)
    blocks = [rows[start : start + _BLOCK_SENTENCES] for start in rows[::_BLOCK_SENTENCES]]
    return run.runtime.workers.map(
        lambda block: analyse(list(_spelled(text, words, block))), blocks, what
    )


def _given_trees(
    path: Path, encoding: str, text: Ragged, words: Vocabulary, processor: TextProcessor
) -> Trees:
    """The tree of each training sentence, from a CoNLL-U file.

    Sentences are matched by their letters, so skipped pairs and other tokens do no harm.
    """
    wanted: dict[str, list[int]] = {}
    for row, tokens in enumerate(_spelled(text, words, range(text.rows))):
        wanted.setdefault(_letters(tokens), []).append(row)
    trees: dict[int, Trees] = {}
    for sentence in read_conllu(path, encoding):
        keys = [key for key in map(_letters, (sentence.tokens, sentence.words)) if key in wanted]
        slots: Mapping[int, str] = {}
        if not keys and processor.keeps_tokens:  # the tokens lack its tags, and have slots
            line = processor.read(sentence.text)
            keys, slots = list({_letters(line.tokens)} & wanted.keys()), line.slots
        for row in wanted[keys[0]] if keys else ():
            if row not in trees:
                (tokens,) = _spelled(text, words, range(row, row + 1))
                trees[row] = tree_over(sentence, [slots.get(*at) for at in enumerate(tokens)])
    if missing := [row for row in range(text.rows) if row not in trees]:
        (tokens,) = _spelled(text, words, range(missing[0], missing[0] + 1))
        raise InputError(
            path,
            None,
            f"has no tree for {len(missing)} of the {text.rows} training sentences sought. The "
            f"first is {shown(' '.join(tokens))}. Parse the training source with one sentence a "
            "line, and with the parser's sentence splitting off.",
        )
    return Trees.concatenate([trees[row] for row in range(text.rows)]).projective()


def _letters(tokens: list[str]) -> str:
    return "".join(map(folded, tokens))


def example_pairs(source: Ragged, words: int) -> Array:
    """Evenly spaced pairs with about `words` source words, as parsing is most of the cost."""
    count = min(source.rows, -(-source.rows * words // len(source.values)))
    return np.arange(count) * source.rows // count
