"""Where a search loses BLEU: in its choice, in its list, in its forest or in its vocabulary.

python -m benchmarks.oracles MODEL dev.en dev.de

An oracle takes each sentence's translation with the best sentence BLEU. The forest's own is too
costly to find, and the best of its samples and its list together is a lower bound on it.
"""

from __future__ import annotations

import argparse
from itertools import chain
from pathlib import Path

import numpy as np
from tabulate import tabulate

from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.search.sampling import Sampling
from hpbgpu.search.translations import Translations
from hpbgpu.text.lines import read_lines
from hpbgpu.text.vocabulary import RESERVED, Vocabulary
from hpbgpu.translation.engine import Engine
from hpbgpu.tune.bleu import References, bleu, sentence_bleu
from hpbgpu.tune.pool import Pool

_LIST, _SAMPLING, _BATCH = 100, Sampling(1000, 0.5), 50


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.oracles", description=__doc__)
    for name in ("model", "source", "reference"):
        parser.add_argument(name, type=Path)
    given = parser.parse_args()
    engine = Engine.load(given.model, Runtime())
    system, words = engine.system, Vocabulary(engine.system.target.words[RESERVED:])
    segments = [each.segment for each in engine.reader("text").read_all(read_lines(given.source))]
    targets = list(map(engine.text.target_tokens, read_lines(given.reference)))
    references = References.of([words.encode(targets, grow=True)])

    def pool(found: Translations, first: int) -> Pool:
        ids = np.append(np.arange(len(system.target)), words.lookup(found.copies)).astype(np.int32)
        texts, sentences = found.words._replace(values=ids[found.words.values]), found.sentences
        statistics = references.statistics(texts, sentences + first)
        return Pool(sentences + first, np.zeros((len(sentences), 1), np.float32), statistics)

    lists, samples = [], []
    for first in range(0, len(segments), _BATCH):
        sources = engine.prepare(segments[first : first + _BATCH])[0]
        listed, drawn = engine.decoder.decode_and_sample(sources, _LIST, _SAMPLING)
        lists.append(pool(listed, first))
        samples.append(pool(drawn, first))

    def oracle(among: Pool) -> float:
        return bleu(among.top_totals(sentence_bleu(among.statistics)))

    def unknown(sentences: list[list[str]], known: Vocabulary) -> float:
        return 100 * float(np.mean([word not in known.ids for word in chain(*sentences)]))

    rows = {
        "the search's choice": bleu(Pool.merge(lists).first_totals()),
        f"the oracle of {_LIST} best": oracle(Pool.merge(lists)),
        f"and of {_SAMPLING.count} samples": oracle(Pool.merge(lists + samples)),
        "% of source tokens unknown": unknown([list(s.tokens) for s in segments], system.source),
        "% of reference tokens unknown": unknown(targets, system.target),
    }
    print(tabulate(rows.items(), tablefmt="github", floatfmt=".2f"))


if __name__ == "__main__":
    main()
