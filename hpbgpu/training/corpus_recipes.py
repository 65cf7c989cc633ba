"""The extras that change the training text, or what the aligner reads of it."""

from __future__ import annotations

from dataclasses import replace

from hpbgpu.align.stems import stemmed
from hpbgpu.core.parts import Part
from hpbgpu.corpus.splitting import with_split_source
from hpbgpu.corpus.unknown_words import with_unknown_words
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.stages.recipe import Recipe
from hpbgpu.stages.run import Run
from hpbgpu.text.subwords import SplitSource


class SplitRecipe(Recipe):
    """`split`: rare source words are read as commoner ones."""

    def prepare(self, run: Run) -> Run:
        return replace(run, data=with_split_source(run.data, run.space))

    def with_links(self, run: Run) -> Run:
        data, links = with_unknown_words(run.data, run.bitext, run.space)
        bitext = Part.of(bitext=run.bitext._replace(links=links))
        return replace(run, data=data, aligned=Part(run.aligned.arrays | bitext.arrays))

    def train(self, run: Run, model: Model) -> list[FeatureSpec]:
        assert isinstance(run.data.processor, SplitSource)
        model.parts["subwords"] = run.data.processor.subwords
        return []


class StemsRecipe(Recipe):
    """`stems`: words are aligned by their first letters."""

    def prepare(self, run: Run) -> Run:
        source = stemmed(run.data.source, run.data.source_words, run.space)
        target = stemmed(run.data.target, run.data.target_words, run.space)
        return replace(run, aligner_text=(source, target))


SPLIT, STEMS = SplitRecipe(), StemsRecipe()
