"""Small random phrase-based systems and lattices, with the oracle's version of their features."""

import math
import random
from dataclasses import dataclass, replace
from functools import cached_property
from unittest.mock import patch

import numpy as np

from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.reordering.phrase.distance import ArcScores
from hpbgpu.reordering.phrase.msd import DIRECTIONS
from hpbgpu.search.contract import CELL, COPY, RULE, TABLE
from hpbgpu.search.stack.contract import LABEL_BITS
from hpbgpu.search.stack.decoder import StackDecoder
from hpbgpu.settings.search import SearchSettings
from hpbgpu.text.lattice import Lattice
from tests.oracles import naive, naive_phrases
from tests.oracles.naive_phrases import Arc
from tests.support import generated, model_oracles, readers

LONGEST = 3
MOST_DERIVATIONS = 1200


def lattice_of(arcs, contiguous=False):
    starts, ends, words, scores, positions = zip(*arcs, strict=True)
    numbers = (np.array(column, np.int32) for column in (starts, ends, positions))
    scores = np.array(scores, np.float32)
    return Lattice(words, next(numbers), next(numbers), scores, next(numbers), contiguous)


def arcs_of(source):
    if not isinstance(source, Lattice):
        return naive_phrases.arcs_of(source)
    scores = map(tuple, source.scores.tolist())
    columns = source.starts.tolist(), source.ends.tolist(), source.words, scores
    return tuple(map(Arc, *columns, source.positions.tolist()))


def random_lattice(chance, words):
    """Its paths differ in length, and not all of its nodes lie on one path."""
    nodes = chance.randint(2, 7)
    ends = [(start, min(start + chance.choice([1, 1, 2]), nodes - 1)) for start in range(nodes - 1)]
    reached = {end for _, end in ends}
    ends += [(max(end - chance.randint(1, 2), 0), end) for end in set(range(1, nodes)) - reached]
    ends += [sorted(chance.sample(range(nodes), 2)) for _ in range(chance.randrange(3))]
    arcs = []
    for start, end in sorted(map(tuple, ends)):
        word = words[start % len(words)] if chance.random() < 0.7 else chance.choice("abcv")
        scores, position = (-chance.random(), -chance.random()), start + (chance.random() < 0.2)
        arcs.append(Arc(start, end, word, scores, position))
    return lattice_of(arcs, contiguous=chance.random() < 0.4)


@dataclass
class PhraseWorld(generated.World):
    limit: int | str = "none"
    lattices: bool = False

    def decoder(self, backend="compiled", device="cpu", transfer=None, threads=1, **search):
        settings = SearchSettings(**{"distortion_limit": self.limit} | search)
        return StackDecoder(self.system, settings, Runtime(device, backend, threads), transfer)

    def values(self, source, derivation):
        return super().values(arcs_of(source), derivation)

    def with_lattices(self):
        weights = np.append(self.system.weights, [0.7, -0.3])
        features = [*self.system.features, ArcScores("Arcs", 2)]
        system = replace(self.system, features=features, weights=weights)
        oracles = self.oracles | {"Arcs": naive_phrases.arc_scores(2)}
        return replace(self, system=system, oracles=oracles, lattices=True)

    def every_derivation(self, source):
        limit = math.inf if self.limit == "none" else self.limit
        contiguous = getattr(source, "contiguous", False)
        arcs = arcs_of(source)
        return naive_phrases.derivations(self.rules, arcs, limit, contiguous, MOST_DERIVATIONS)

    @cached_property
    def enumerated(self):
        chance, totals = random.Random(self.seed), {}
        for words in self.sentences(8, longest=5):
            while True:
                source = random_lattice(chance, words) if self.lattices and words else words
                try:
                    every = self.every_derivation(source)
                    break
                except naive.TooMany:
                    words = words[:-1] or words
            scored = sorted(
                (self.system.weights @ self.values(source, d), n) for n, d in enumerate(every)
            )
            totals[source] = {naive.translation(every[n]): total for total, n in scored}
        return totals

    def derivations(self, sources, found):
        batch, derivations = found.trace.batch, []
        for number, tour in zip(found.sentences, readers.rows_of(found.trace.tours), strict=True):
            arcs, phrases = arcs_of(sources[number]), []
            for edge in found.trace.edges[[edge for edge, word_run in tour if word_run == 1]]:
                kind, row = batch.rules.kind[edge[RULE]], batch.rules.row[edge[RULE]]
                if kind in (TABLE, COPY):
                    tokens = batch.paths.tokens[edge[CELL] >> LABEL_BITS]
                    path = [arcs[t - batch.sentences.offsets[number] - 1] for t in tokens if t >= 0]
                    rule = self.rules[row] if kind == TABLE else naive.copy_rule(path[0].word)
                    phrases.append(naive_phrases.Phrase(rule, tuple(path)))
            derivations.append(tuple(phrases))
        return derivations


def _msd(world, feature):
    settings = world.settings["msd"]
    columns = DIRECTIONS[settings["directions"]]
    return naive_phrases.msd(world.corpus, settings["orientation"], LONGEST, columns)


def _classifier(world, feature):
    with patch.object(model_oracles, "_orientation", lambda _, estimate: estimate):
        return naive_phrases.classifier(
            model_oracles.ORACLES[feature.name](world, feature.classifier)
        )


ORACLES = {"Distortion": lambda *_: naive_phrases.distortion, "Msd": _msd}
ORACLES |= dict.fromkeys(["RelFreq", "MaxEnt", "Neural", "Custom"], _classifier)


def phrase_world(folder, seed, reordering, limit="none", **settings):
    settings = {"system": "phrase", "phrase": {"max_length": LONGEST}} | settings
    world = generated.trained_world(folder, seed, reordering, PhraseWorld, ORACLES, **settings)
    return replace(world, limit=limit)
