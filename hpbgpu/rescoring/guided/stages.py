"""The stages that train the Transformer, and that translate `lm.text` back into more pairs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np
import torch

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Ragged
from hpbgpu.core.parts import Part, digest
from hpbgpu.core.transfer import Transfer
from hpbgpu.rescoring.directions import oriented
from hpbgpu.rescoring.guided.alone import translate_alone
from hpbgpu.rescoring.guided.training import TransformerTrainer
from hpbgpu.stages.links import corpus_part, corpus_words
from hpbgpu.stages.networks import with_device
from hpbgpu.stages.run import Run
from hpbgpu.text.lines import read_blocks, skip_long_lines, split_block
from hpbgpu.text.vocabulary import Vocabulary

_LONGEST_LINE = 100  # tokens; a longer line of `lm.text` is not translated back


def transformer_stage(run: Run) -> Part:
    made_up = [*run.made_up, *_translated_back(run)]
    return _fitted(run, "transformer", run.aligned, made_up)


def _fitted(run: Run, name: str, corpus: Part, made_up: Sequence[Part]) -> Part:
    # These two choose the made-up pairs, which are in the key themselves.
    settings = replace(run.settings.transformer, distilled=0, back_translated=0)

    def trainer(device: torch.device) -> TransformerTrainer:
        words, texts = corpus_words(corpus), [corpus.record("bitext", Bitext)]
        for part in made_up:
            *sides, links = part.record("bitext", Bitext)
            for own, theirs, (side, text) in zip(
                words, corpus_words(part), enumerate(sides), strict=True
            ):
                own.add(filter(None, theirs.words))
                sides[side] = Ragged(theirs.ids_in(own)[text.values], text.offsets)
            texts.append(Bitext(sides[0], sides[1], links))
        whole = (
            Bitext._make(map(Ragged.concatenate, zip(*texts, strict=True))) if made_up else texts[0]
        )
        return TransformerTrainer(whole, words, settings, device, texts[0].source.rows)

    return run.network(name, [corpus, *made_up, settings], settings.seed, trainer)


def _translated_back(run: Run) -> list[Part]:
    """A second Transformer gives the first lines of `lm.text` a source (Sennrich et al. 2016)."""
    settings = run.settings
    if not (settings.lm.text and settings.transformer.back_translated):
        return []
    blocks = read_blocks(Path(settings.lm.text).expanduser(), settings.encoding, skip_long_lines)
    lines = map(run.data.processor.target_tokens, chain.from_iterable(map(split_block, blocks)))
    fitting = (tokens for tokens in lines if 0 < len(tokens) <= _LONGEST_LINE)
    if not (targets := list(islice(fitting, settings.transformer.back_translated))):
        return []
    source, target = corpus_words(run.aligned)
    inverse = corpus_part(oriented(run.bitext, "inverse"), target, source)
    network, device = _fitted(run, "inverse_transformer", inverse, []), run.runtime.gpu_if_any()

    def translate(_: Path) -> Part:
        sources = translate_alone(network.arrays, targets, Transfer(device))
        words = Vocabulary(), Vocabulary()
        texts = words[0].encode(sources, grow=True), words[1].encode(targets, grow=True)
        no_links = Ragged.from_lengths(np.zeros((0, 2), np.int32), [0] * len(targets))
        return corpus_part(Bitext(*texts, no_links), *words)

    inputs = with_device([network, digest(targets)], device)
    return [run.stages.run("back_translation", inputs, translate)]
