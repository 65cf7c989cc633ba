"""Loading n-gram language models, and training the one over word classes."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from hpbgpu.core.arrays import Ragged
from hpbgpu.core.parts import Part
from hpbgpu.core.streaming.workspace import renamed
from hpbgpu.features.ngram.language_model import LanguageModel
from hpbgpu.lm.join import score_trie
from hpbgpu.lm.packed import stored_table
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.model.loader import Loader
from hpbgpu.stages.recipe import Needs, Recipe, Sizes, word_class_needs
from hpbgpu.text.vocabulary import RESERVED, Vocabulary, marked_in_blocks

if TYPE_CHECKING:
    from hpbgpu.settings.commands import TrainSettings
    from hpbgpu.stages.run import Run

_CLASSES, _CLASS_ORDER = 200, 6


class LanguageModelRecipe(Recipe):
    """Loads the n-gram table in the part that the option "part" names.

    With a stored rule table, the part of that name with `_runs` added has the scores of its runs
    of words.
    """

    def load(self, loader: Loader, spec: FeatureSpec) -> LanguageModel:
        name, scale = spec.options["part"], spec.options.get("scale", 1.0)
        part = loader.parts[name]
        table, words = stored_table(part), Vocabulary.from_array(part.arrays["words"])
        if loader.check:
            table.check(len(words))
        if loader.rule_source:
            ids = loader.target.ids_in(words)
            return LanguageModel(
                spec.name, table, words, lambda rules: score_trie(table, rules.runs, ids), scale
            )
        word_runs = loader.parts[f"{name}_runs"].arrays["pieces"]
        if loader.check:
            table.check_fragments(word_runs, loader.table.runs.size)
        return LanguageModel(spec.name, table, words, lambda _: word_runs, scale)


class ClassModelRecipe(Recipe):
    """The extra `classes`: an ordinary language model, in which a class's words share an entry."""

    def needs(self, settings: TrainSettings, sizes: Sizes) -> Needs:
        return word_class_needs(sizes.tokens[1], max(sizes.vocabulary))

    def train(self, run: Run, model: Model) -> list[FeatureSpec]:
        from hpbgpu.lm.packing import packed_table
        from hpbgpu.neural.word_classes import exchanged, word_classes
        from hpbgpu.stages.grammar import add_language_model

        text, words = run.bitext.target, run.data.target_words

        def build(_: Path) -> Part:
            marked = marked_in_blocks(text, run.space).values
            classes = exchanged(marked, word_classes(marked, len(words), _CLASSES))
            as_classes = Ragged(renamed(text.values, classes, run.space), text.offsets)
            table = packed_table(
                as_classes, RESERVED + _CLASSES, _CLASS_ORDER, run.space, quiet=True
            )
            table = table._replace(words=table.words[classes])
            return Part.of({"order": _CLASS_ORDER}, table=table, words=words.to_array())

        inputs = [Part.of(text=text, words=words.to_array()), _CLASSES, _CLASS_ORDER, "packed"]
        add_language_model(run, model.parts, "classes", run.stages.run("classes", inputs, build))
        return [FeatureSpec("lm", "ClassLM", [0.07], {"part": "classes"})]


LANGUAGE_MODEL, CLASS_MODEL = LanguageModelRecipe(), ClassModelRecipe()
