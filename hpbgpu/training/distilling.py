"""The stage `distilling`: the search's own translations of the training text, as more pairs for
the Transformer. They are more literal than the references, and so easier to learn."""

from __future__ import annotations

from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Ragged
from hpbgpu.core.parts import Part
from hpbgpu.model.description import Model
from hpbgpu.search.stream import BatchRunner
from hpbgpu.search.translations import Translations
from hpbgpu.search.word_links import word_links
from hpbgpu.stages.links import corpus_part, corpus_words
from hpbgpu.stages.run import Run
from hpbgpu.text.limits import MOST_SEGMENT_TOKENS
from hpbgpu.text.vocabulary import Vocabulary
from hpbgpu.translation.assembly import build_system
from hpbgpu.translation.engine import Engine


def with_distilled_pairs(run: Run, model: Model) -> Run:
    """`model` has its final weights, and no second pass yet."""
    if not (count := run.settings.transformer.distilled):
        return run

    def translate(_: Path) -> Part:
        # The training text has passed any source step, so it goes straight to the decoder.
        decoder = Engine(model, build_system(model), model.search, run.runtime).decoder
        text, source, target = run.bitext.source, corpus_words(run.aligned)[0], Vocabulary()
        fitting = np.flatnonzero(text.lengths <= MOST_SEGMENT_TOKENS)
        text = text.take(np.random.default_rng(0).permutation(fitting)[:count])
        sentences = [[source.words[word] for word in text.row(row)] for row in range(text.rows)]

        def finish(
            numbers: list[int], found: Translations
        ) -> tuple[list[int], list[list[str]], Ragged]:
            return numbers, found.tokens(decoder.system.target), word_links(found)

        numbers, tokens, links = zip(*BatchRunner(decoder).run(sentences, 1, finish), strict=True)
        order, lines = np.argsort(np.concatenate(numbers)), list(chain.from_iterable(tokens))
        written = target.encode([lines[row] for row in order], grow=True)
        return corpus_part(
            Bitext(text, written, Ragged.concatenate(links).take(order)), source, target
        )

    inputs = [
        run.aligned,
        *model.parts.values(),
        *model.features,
        replace(model.search, batch_words=0),
        count,
    ]
    return replace(run, made_up=[run.stages.run("distilling", inputs, translate)])
