"""What each part of a tuned `system=syntax` model adds, on its dev set.

    python -m benchmarks.ablation MODEL DEV SOURCE TARGET [--pop-limit N] [--only NAME ...]

Each variant starts from the model's weights. It decodes the odd lines, takes one step of MERT on
their n-best lists, and is scored on the even lines. The model should have every fluency feature,
no normalisation and no `distance`.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpbgpu.core.arrays import Array
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.corpus.files import read_parallel
from hpbgpu.features.fluency.loading import normalised_features
from hpbgpu.features.fluency.normalised import Normalised
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.preorder.order.orderer import Orderer
from hpbgpu.reordering.phrase.distance import Distance
from hpbgpu.search.stack.decoder import StackDecoder
from hpbgpu.search.stream import BatchRunner
from hpbgpu.search.system import System
from hpbgpu.search.translations import Translations
from hpbgpu.settings.search import TuningSettings
from hpbgpu.text.lattice import Source
from hpbgpu.text.vocabulary import Vocabulary
from hpbgpu.training.dev_set import free_weights
from hpbgpu.translation.assembly import load_model
from hpbgpu.tune.bleu import ORDER, REFERENCE_LENGTH, References, bleu
from hpbgpu.tune.mert import mert
from hpbgpu.tune.pool import Pool
from hpbgpu.tune.steps import normalised

TUNING = TuningSettings(nbest=50, restarts=4)
FLUENCY = "Fluency", "TagFluency", "NgramCounts"


def variants(model: Model) -> dict[str, Model]:
    def without(*names: str) -> Model:
        return replace(model, features=[spec for spec in model.features if spec.name not in names])

    def jumping(base: Model, limit: int) -> Model:
        features = [*base.features, FeatureSpec("distance", "Distortion", [0.08])]
        return replace(base, features=features, search=replace(base.search, distortion_limit=limit))

    def normalising(how: str) -> Model:
        return replace(model, features=normalised_features(model.features, how))

    return {
        "whole": model,
        "distance": jumping(model, 4),
        "normalise=all": normalising("all"),
        "no-lattice": without("Order"),
        "no-fluency-features": without(*FLUENCY),
        **{f"no-{name}": without(name) for name in FLUENCY},
        "normalise=fluency": normalising("fluency"),
    }


def with_features(system: System, specs: Sequence[FeatureSpec]) -> System:
    """It shares the phrases that `system` has found."""
    known = {feature.name: feature for feature in system.features} | {
        "Distortion": Distance("Distortion")
    }
    features = [
        Normalised(known[spec.name], spec.options["columns"])
        if "of" in spec.options
        else known[spec.name]
        for spec in specs
    ]
    weights = np.concatenate([spec.weights for spec in specs])
    return replace(system, features=features, weights=weights)


def decode(
    decoder: StackDecoder, sources: Sequence[Source], targets: list[list[list[str]]], size: int
) -> Pool:
    words = Vocabulary()
    references = References.of([words.encode(sentences, grow=True) for sentences in targets])

    def finish(numbers: list[int], found: Translations) -> Pool:
        assert found.values is not None
        sentences = np.array(numbers)[found.sentences]
        texts = words.encode(found.tokens(decoder.system.target))
        return Pool(sentences, found.values.astype("f4"), references.statistics(texts, sentences))

    return Pool.merge(list(BatchRunner(decoder).run(sources, size, finish)))


def retuned_totals(
    model: Model, system: System, sources: Sequence[Source], targets: list[list[list[str]]]
) -> Array:
    """The BLEU statistics of the even lines, after a step on the odd ones."""
    odd, even = (
        (sources[first::2], [references[first::2] for references in targets]) for first in range(2)
    )
    decoder = StackDecoder(with_features(system, model.features), model.search, Runtime())
    free = free_weights(model)
    start = normalised(decoder.system.weights, free)
    pool = decode(decoder.with_weights(start), *odd, TUNING.nbest)
    weights = mert(pool, start, free, TUNING, np.random.default_rng(1), Runtime().workers)
    return decode(decoder.with_weights(weights), *even, 1).first_totals()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("model", "dev", "source", "target"):
        parser.add_argument(name)
    parser.add_argument("--pop-limit", type=int, default=100)
    parser.add_argument("--only", nargs="+")
    given = parser.parse_args()
    model, system = load_model(Path(given.model))
    model.search.pop_limit, processor = given.pop_limit, model.processor()
    text = read_parallel(given.dev, given.source, given.target, "utf-8")
    sentences = list(map(processor.source_tokens, text.source))
    targets = [list(map(processor.target_tokens, lines)) for lines in text.targets]
    lattices = Orderer(model.parts).lattices(sentences)
    for name, variant in variants(model).items():
        if name in (given.only or [name]):
            clock, ordered = time.process_time(), any(s.name == "Order" for s in variant.features)
            totals = retuned_totals(variant, system, lattices if ordered else sentences, targets)
            ratio, seconds = totals[ORDER] / totals[REFERENCE_LENGTH], time.process_time() - clock
            figures = (
                f"BLEU {bleu(totals):.2f}, length ratio {ratio:.3f}, {seconds:.0f} CPU seconds"
            )
            print(f"{name}: {figures}", flush=True)


if __name__ == "__main__":
    main()
