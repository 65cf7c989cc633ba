"""What each feature of a model's second pass adds, by cross-validation on one set's lists.

python -m benchmarks.second_pass MODEL dev.de dev.en [--pretrained NAME] [--size 10] [--lines 500]
"""

from __future__ import annotations

import argparse
import time
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
from tabulate import tabulate

from hpbgpu import Translator
from hpbgpu.core.arrays import Array
from hpbgpu.core.parallel.runtime import choose_runtime
from hpbgpu.core.parallel.workers import Workers
from hpbgpu.model.description import Model, Rescoring
from hpbgpu.settings.features import PretrainedSettings
from hpbgpu.settings.search import TuningSettings
from hpbgpu.text.lines import read_lines
from hpbgpu.text.vocabulary import Vocabulary
from hpbgpu.translation.assembly import build_system, load_model
from hpbgpu.translation.engine import Engine
from hpbgpu.tune.bleu import References, bleu
from hpbgpu.tune.mira import mira
from hpbgpu.tune.pool import Pool
from hpbgpu.tune.steps import normalised

_FOLDS = 4
_SIZE = 100  # of the lists, for a model with no second pass


def lists_of(model: Model, source: list[str], target: list[str]) -> Pool:
    assert model.rescoring is not None
    engine = Engine(model, build_system(model), model.search, choose_runtime("cpu", "auto", 1))
    lists, words = Translator(engine).nbest(source, model.rescoring.size), Vocabulary()
    sentences = np.repeat(np.arange(len(lists)), list(map(len, lists)))
    entries = list(chain.from_iterable(lists))
    references = References.of([words.encode([line.split() for line in target], grow=True)])
    texts = words.encode([entry.text.split() for entry in entries])
    values = np.array([list(chain(*entry.features.values())) for entry in entries], np.float32)
    return Pool(sentences, values, references.statistics(texts, sentences))


def held_out_bleu(pool: Pool, start: Array, free: Array) -> float:
    """Each fold is ranked with weights that were tuned on the others."""

    def some(rows: Array) -> Pool:
        numbers = np.unique(pool.sentences[rows], return_inverse=True)[1]
        return Pool(numbers, pool.values[rows], pool.statistics[rows])

    totals, settings, random = [], TuningSettings(), np.random.default_rng(1)
    fold = pool.sentences * _FOLDS // (pool.sentences[-1] + 1)
    for held_out_fold in range(_FOLDS):
        others, weights = some(fold != held_out_fold), normalised(start, free)
        for _ in range(settings.rounds):
            weights = normalised(mira(others, weights, free, settings, random, Workers()), free)
        totals.append(some(fold == held_out_fold).best_totals(weights))
    return bleu(np.sum(totals, axis=0))


def ablate(model: Model, pool: Pool) -> list[tuple[str, float]]:
    specs, weights = model.final_features(), np.array(model.final_weights())
    names = np.array([spec.name for spec in specs for _ in spec.weights])
    free = np.array([spec.tuned for spec in specs for _ in spec.weights])
    searched = [weight for spec in model.features for weight in spec.weights]
    rescorer_names = names[len(searched) :].tolist()
    rows = [("the search's own choice", pool.quality(np.pad(searched, (0, len(rescorer_names)))))]
    # The saved weights have seen every fold, so each row starts from the search's.
    start = np.pad(searched, (0, len(weights) - len(searched)), constant_values=0.3)
    for count, name in enumerate(["tuning again", *rescorer_names]):
        unused = np.isin(names, rescorer_names[count:])
        rows.append((f"+ {name}", held_out_bleu(pool, start * ~unused, free & ~unused)))
    return rows


def with_pretrained(model: Model, name: str) -> Model:
    """The feature comes last, with no weight yet."""
    from hpbgpu.rescoring.pretrained.recipe import feature_spec

    spec = replace(feature_spec(PretrainedSettings(name), model.languages), weights=[0.0])
    second = model.rescoring or Rescoring(_SIZE, [], model.final_weights())
    return replace(model, rescoring=replace(second, features=[*second.features, spec]))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.second_pass", description=__doc__)
    for name in ("model", "source", "reference"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--pretrained", help="a model to add, by its Hugging Face name or folder")
    parser.add_argument("--size", type=int, help="of the lists, in place of the model's")
    parser.add_argument("--lines", type=int, help="use only the set's first lines")
    given = parser.parse_args()
    model, _ = load_model(given.model)
    if given.pretrained:
        model = with_pretrained(model, given.pretrained)
    if model.rescoring is None:
        parser.error("the model has no second pass; train one with preset=best")
    model.rescoring.size = given.size or model.rescoring.size
    texts = (read_lines(path)[: given.lines] for path in (given.source, given.reference))
    started, pool = time.process_time(), lists_of(model, *texts)
    print(
        f"{len(pool.sentences)} translations took {time.process_time() - started:.0f} CPU seconds."
    )
    print(tabulate(ablate(model, pool), ["features", "BLEU"], "github", floatfmt=".2f"))


if __name__ == "__main__":
    main()
