"""Loading the features of the kind `block`.

With the option `counts` it is the orientation model. Without, it is the language model that
scores first words.
"""

from __future__ import annotations

from hpbgpu.core.arrays import require
from hpbgpu.features.ngram.first_word import FirstWord, first_word_pieces
from hpbgpu.features.ngram.language_model import LanguageModel
from hpbgpu.grammar.block_counts import BlockCounts
from hpbgpu.model.description import FeatureSpec, Loader
from hpbgpu.reordering.phrase.block_orientation import BlockOrientation
from hpbgpu.search.contract import Feature
from hpbgpu.text.vocabulary import Vocabulary


def build_feature(loader: Loader, spec: FeatureSpec) -> Feature:
    require(loader.decoder == "stack", f"{spec.name} needs the stack decoder")
    lm = _language_model(loader, spec)
    if "counts" not in spec.options:
        return lm
    counts = loader.parts[spec.options["counts"]].record("counts", BlockCounts)
    floor = float(spec.options["floor"])
    if loader.check:
        counts.check(len(loader.table.targets))
        require(0 < floor <= 1, f"the floor of {spec.name} is out of range")
    return BlockOrientation(spec.name, loader.table.scores[:, 0], counts, floor, lm)


def _language_model(loader: Loader, spec: FeatureSpec) -> Feature:
    name = spec.options["part"]
    whole = loader.feature(FeatureSpec("lm", spec.name, [], {"part": name}))
    if not spec.options["first_word"]:
        return whole
    assert isinstance(whole, LanguageModel)
    words = Vocabulary.from_array(loader.parts[name].arrays["words"])
    pieces = first_word_pieces(loader.table.runs, loader.parts[f"{name}_runs"].arrays["pieces"])
    return FirstWord(whole, LanguageModel(spec.name, whole.table, words, pieces))
