"""Small random systems, each with the oracle's version of its features."""

import math
import random
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

import hpbgpu
from hpbgpu.cli.main import main
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.model.rule_sources import IndexedRules
from hpbgpu.search.chart.decoder import ChartDecoder
from hpbgpu.search.system import System
from hpbgpu.settings.search import SearchSettings
from hpbgpu.translation.assembly import load_model
from tests.oracles import naive, naive_features
from tests.support import readers
from tests.support.model_oracles import ORACLES, PLUGINS, TINY_NETWORKS

# "e" is a word of both languages. Of the words that no rule reads, "v" is a target word,
# the language model alone knows "rare", and nothing knows "new".
_TEXT = "index.corpus.array.text"
SOURCE_WORDS, TARGET_WORDS, STRANGERS = list("abcdefghi"), list("evwxyz"), ["v", "rare", "new"]
UNPRUNED = {"pop_limit": 10**6, "cell_limit": 10**6, "table_limit": 0, "beam": 1e5, "focus": 0.0}
MOST_DERIVATIONS = 700
BANNED = -5000  # a total below this used a rule that its model leaves out, so it means nothing

_GLUE = """\
<s> [X] ||| <s> [S] ||| 1 ||| 0-0
[X][S] </s> [X] ||| [X][S] </s> [S] ||| 1 ||| 0-0 1-1
[X][S] [X][X] [X] ||| [X][S] [X][X] [S] ||| 2.718 ||| 0-0 1-1
"""
_CONFIG = """\
[search-algorithm]
3
[feature]
UnknownWordPenalty name=Unknown
WordPenalty name=Words
PhrasePenalty name=Phrases
PhraseDictionaryMemory name=Table num-features=2 path=rules
PhraseDictionaryMemory name=Glue num-features=1 path=glue
KENLM name=LM path=lm
[weight]
Unknown= 1
Words= 1
Phrases= 1
Table= 1 1
Glue= 1
LM= 1
"""


def random_pair(chance, longest=6):
    """Locally shuffled, with unaligned words and words that have several links."""
    source = chance.choices(SOURCE_WORDS, k=chance.randint(1, longest))
    order = sorted(range(len(source)), key=lambda i: i + chance.gauss(0, 1.5))
    target, links = [], set()
    for i in order:
        for _ in range(chance.choice([0, 1, 1, 1, 1, 1, 2]) or not links):
            links.add((i, len(target)))
            usual = TARGET_WORDS[SOURCE_WORDS.index(source[i]) % len(TARGET_WORDS)]
            target.append(usual if chance.random() < 0.7 else chance.choice(TARGET_WORDS))
        if chance.random() < 0.15:
            target.append(chance.choice(TARGET_WORDS))
    if chance.random() < 0.2:
        links.add((chance.randrange(len(source)), chance.randrange(len(target))))
    return naive.Pair(tuple(source), tuple(target), frozenset(links))


def random_corpus(seed, size=16, longest=6):
    chance = random.Random(seed)
    return [random_pair(chance, longest) for _ in range(size)]


def write_corpus(corpus, prefix):
    """Returns the `data` settings that name the files."""
    for side, ending in enumerate(("f", "e", "align")):
        rows = (pair[side] if side < 2 else map("%d-%d".__mod__, pair.links) for pair in corpus)
        prefix.with_suffix(f".{ending}").write_text("".join(" ".join(row) + "\n" for row in rows))
    return {"train": prefix, "source": "f", "target": "e", "alignment": f"{prefix}.align"}


def random_arpa(chance, order, pruned=False, unknown=True):
    """It is not normalised. A pruned model lacks some prefixes and suffixes of its n-grams."""
    words = [*TARGET_WORDS, "rare", naive.END] + [naive.UNKNOWN] * unknown
    levels = [[(word,) for word in (naive.BEGIN, *words)]]
    while len(levels) < order:
        known = set(levels[-1])
        longer = [
            (*start, word) for start in levels[-1] for word in words if naive.END not in start
        ]
        levels.append([ngram for ngram in longer if ngram[1:] in known and chance.random() < 0.8])
    if pruned:
        levels[1:] = [[ngram for ngram in level if chance.random() < 0.6] for level in levels[1:]]
    lines = ["\\data\\", *(f"ngram {n}={len(level)}" for n, level in enumerate(levels, 1))]
    for n, level in enumerate(levels, 1):
        lines += ["", f"\\{n}-grams:"]
        for ngram in level:
            backs_off = n < order and chance.random() < 0.8
            backoff = f"\t{chance.uniform(-1, 0.3):.4f}" if backs_off else ""
            lines.append(f"{chance.uniform(-2.5, -0.1):.4f}\t{' '.join(ngram)}{backoff}")
    return "\n".join([*lines, "", "\\end\\", ""])


@dataclass
class World:
    """A system with random weights, and the oracle's function for each of its features."""

    system: System
    oracles: dict  # by feature name
    seed: int
    corpus: list = ()  # what it was trained on
    settings: dict | None = None  # of that training, in full
    max_span: int = 20
    words: tuple = tuple(SOURCE_WORDS)  # of the sentences to translate

    @classmethod
    def load(cls, folder, oracles, seed, **rest):
        model, system = load_model(folder, PLUGINS)
        weights = np.random.default_rng(seed).uniform(-0.5, 1, len(system.weights))
        weights = np.where(system.weights < BANNED, system.weights, weights)
        settings = model.record.get("settings")
        if isinstance(system.rule_source, IndexedRules):  # the oracles number rules by one table
            whole = system.rule_source.grammar.table(model.parts["index"].arrays[_TEXT], 30)
            system = replace(system, table=whole, rule_source=None)
        return cls(replace(system, weights=weights), oracles, seed, settings=settings, **rest)

    @cached_property
    def rules(self):
        return readers.rules_of(self.system.table, self.system.source, self.system.target)

    def decoder(self, backend="compiled", device="cpu", transfer=None, threads=1, **search):
        settings = SearchSettings(max_span=self.max_span, **search)
        return ChartDecoder(self.system, settings, Runtime(device, backend, threads), transfer)

    def values(self, sentence, derivation):
        oracles = (self.oracles[feature.name] for feature in self.system.features)
        return [value for oracle in oracles for value in oracle(sentence, derivation)]

    def derivations(self, sentences, found):
        return readers.derivations_of(found, self.rules)

    def sentences(self, count, longest=6):
        """An empty one first. The rest are fragments of the training text, or random words."""
        chance, found = random.Random(self.seed), [()]
        while len(found) < count:
            words = chance.choices(self.words, k=chance.randint(1, longest))
            if self.corpus and chance.random() < 0.6:
                words = list(chance.choice(self.corpus).source[:longest])
            if len(found) % 3 == 0:
                words[chance.randrange(len(words))] = STRANGERS[len(found) // 3 % 3]
            found.append(tuple(words))
        return found

    @cached_property
    def enumerated(self):
        """For ten short sentences, the best total of each of their translations."""
        totals = {}
        for sentence in self.sentences(10):
            while True:
                try:
                    every = naive.derivations(self.rules, sentence, self.max_span, MOST_DERIVATIONS)
                    break
                except naive.TooMany:
                    sentence = sentence[:-1]
            scored = [(self.system.weights @ self.values(sentence, d), d) for d in every]
            scored.sort(key=lambda each: each[0])
            totals[sentence] = {
                naive.translation(d): total for total, d in scored if total > BANNED
            }
        return totals


def trained_world(
    folder,
    seed,
    reordering="none",
    kind=World,
    more=ORACLES,
    order=3,
    pruned=False,
    max_span=20,
    **settings,
):
    """Train on a random corpus. `settings` go to `hpbgpu.train`."""
    corpus, arpa = random_corpus(seed), random_arpa(random.Random(seed), order, pruned)
    (folder / "lm.arpa").write_text(arpa)
    usual = {"text": "tokenized", "tuner": "none", "device": "cpu", "threads": 1}
    usual |= {"grammar": {"max_span": 5, "max_rules": 2}, "lm": {"arpa": folder / "lm.arpa"}}
    usual |= TINY_NETWORKS
    data = write_corpus(corpus, folder / "train")
    hpbgpu.train(model=folder / "model", data=data, reordering=reordering, **(usual | settings))
    oracles = {
        "Translation": naive_features.table_scores(4),
        "LM": naive_features.language_model(naive.BackoffModel.parse(arpa)),
        "WordPenalty": naive_features.count(words=-1),
        "RulePenalty": naive_features.count(rules=1),
        "Glue": naive_features.count(blocks=1),
        "Unknown": naive_features.count(copies=1),
    }
    world = kind.load(folder / "model", oracles, seed, corpus=corpus, max_span=max_span)
    for feature in world.system.features:
        if feature.name in more:
            oracles[feature.name] = more[feature.name](world, feature)
    return world


def random_rule(chance):
    """Any shape that a table may hold: its target side can be empty, or nothing but gaps."""
    source = chance.choices(SOURCE_WORDS[:4], k=chance.choice([1, 1, 2]))
    gaps = list(range(chance.randrange(3)))
    for gap, place in enumerate(sorted(chance.sample(range(len(source) + 1), len(gaps)))):
        source.insert(place + gap, gap)
    target = chance.choices([*TARGET_WORDS, "odd"], k=chance.choice([0, 0, 1, 2, 5])) + gaps
    chance.shuffle(target)
    links = frozenset((source.index(gap), target.index(gap)) for gap in gaps)
    scores = tuple(-chance.uniform(0, 3) for _ in range(2))
    return naive.Rule(tuple(source), tuple(target), links, scores)


def imported_world(folder, seed, order=3, unknown=True):
    """Import a random grammar from Moses's files. The oracle counts as Moses does."""
    chance = random.Random(seed)
    rules = list({rule[:2]: rule for rule in (random_rule(chance) for _ in range(24))}.values())

    def line(rule):
        sides = [[w if isinstance(w, str) else "[X][X]" for w in side] for side in rule[:2]]
        fields = [[*side, "[X]"] for side in sides]
        fields += [map(str, map(math.exp, rule.scores)), map("%d-%d".__mod__, rule.links)]
        return " ||| ".join(map(" ".join, fields)) + "\n"

    arpa = random_arpa(chance, order, pruned=True, unknown=unknown)
    files = {"rules": "".join(map(line, rules)), "lm": arpa, "glue": _GLUE, "moses.ini": _CONFIG}
    for name, text in files.items():
        (folder / name).write_text(text)
    assert main(["import", f"ini={folder / 'moses.ini'}", f"model={folder / 'model'}"]) == 0
    oracles = {
        "Unknown": naive_features.count(copies=-100),
        "Words": naive_features.count(words=-1, once=-2),
        "Phrases": naive_features.count(rules=1, blocks=1, once=2),
        "Table": naive_features.table_scores(2),
        "Glue": naive_features.count(blocks=math.log(2.718)),
        "LM": naive_features.language_model(naive.BackoffModel.parse(arpa)),
    }
    world = World.load(folder / "model", oracles, seed, words=SOURCE_WORDS[:4])
    assert {rule[:3] for rule in world.rules} == {rule[:3] for rule in rules}
    return world


def forced_values(folder, pair, rules, **settings):
    """Train on one pair and translate it by `rules`, listed from the top. Values by feature."""
    data, usual = write_corpus([pair], folder / "train"), {"text": "tokenized", "tuner": "none"}
    hpbgpu.train(model=folder / "model", data=data, grammar={"max_rules": 0}, **usual, **settings)
    world = World.load(folder / "model", {}, 0)
    world.system.table.scores[:] = [[0 if rule[:2] in rules else -9] for rule in world.rules]
    world.system.weights[:] = 0
    for feature, weights in world.system.split(world.system.weights).items():
        weights[:] = {"Translation": 1, "LM": 0.01, "Unknown": -99}.get(feature.name, 0)
    found = world.decoder().decode([pair.source], 1)
    [derivation] = readers.derivations_of(found, world.rules)
    assert [tree.rule[:2] for tree in naive.subtrees(derivation)] == rules
    return {feature.name: values for feature, values in world.system.split(found.values[0]).items()}


def lists_of(world, found):
    """For each sentence, its (translation, total) pairs in order."""
    lists = [[] for _ in range(found.sentences.max() + 1)]
    texts = found.tokens(world.system.target)
    for sentence, text, total in zip(found.sentences, texts, found.totals, strict=True):
        lists[sentence].append((tuple(text), float(total)))
    return lists


def check_derivations(world, sentences, found):
    """Each row's text, feature values and total follow from its derivation alone."""
    derivations = world.derivations(sentences, found)
    assert list(map(naive.translation, derivations)) == list(
        map(tuple, found.tokens(world.system.target))
    )
    rows = zip(found.sentences, derivations, strict=True)
    values = np.array([world.values(sentences[number], derivation) for number, derivation in rows])
    totals = values @ world.system.weights
    allowed = totals > BANNED
    assert np.array_equal(found.totals > BANNED, allowed)
    np.testing.assert_allclose(found.values[allowed], values[allowed], atol=1e-3)
    np.testing.assert_allclose(found.totals[allowed], totals[allowed], atol=1e-3)


def check_against_enumeration(world, size=40, **runtime):
    """Unpruned search finds the best translation, and the `size` best distinct ones."""
    sentences, decoder = list(world.enumerated), world.decoder(**runtime, **UNPRUNED)
    for wanted in (0, size):
        found = decoder.decode(sentences, wanted)
        for sentence, listed in zip(sentences, lists_of(world, found), strict=True):
            truth = world.enumerated[sentence]
            texts, totals = zip(*(entry for entry in listed if entry[1] > BANNED), strict=True)
            assert len(set(texts)) == len(texts) and set(texts) <= set(truth), sentence
            best = sorted(truth.values(), reverse=True)[: max(wanted, 1)]
            for expected in (best, [truth[text] for text in texts]):
                np.testing.assert_allclose(totals, expected, atol=1e-3, err_msg=str(sentence))
    check_derivations(world, sentences, found)


def check_same_but_for_ties(first, second):
    """Both are from `lists_of`. A list's last entry may tie with one that was cut off."""
    for one, other in zip(first, second, strict=True):
        totals = np.array([total for _, total in one])
        np.testing.assert_allclose([total for _, total in other], totals, rtol=0, atol=1e-3)
        for rank, total in enumerate(totals[: max(len(totals) - 1, 1)]):
            assert one[rank][0] == other[rank][0] or np.sum(abs(totals - total) < 1e-3) > 1


def prior_loss(summary):
    """The loss of knowing only how common each orientation is, for a held-out summary."""
    shares = np.sum(summary["confusion"], axis=1) / np.sum(summary["confusion"])
    return -shares @ np.log(shares)
