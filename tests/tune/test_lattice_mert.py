"""Lattice MERT against the enumeration of generated forests, and on both decoders' own."""

import json
import random
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import pytest
from sacrebleu.metrics import BLEU

from hpbgpu.core.arrays import Ragged
from hpbgpu.core.parallel.workers import Workers
from hpbgpu.search.forest import Forest
from hpbgpu.settings.search import TuningSettings
from hpbgpu.training import forest_tuning
from hpbgpu.training.systems import hiero
from hpbgpu.tune.bleu import References
from hpbgpu.tune.envelopes import envelope
from hpbgpu.tune.forests import ScoredForest
from hpbgpu.tune.lattice_mert import Decoded, DevForest, LatticeMert
from hpbgpu.tune.loop import best_round, tune
from tests.support import readers
from tests.support.scores import bleu_of

TRUE = np.array([0.3, -0.2, 0.05, 0.25, -0.2, -100])
START = np.array([0.2, 0.2, 0.2, 0.2, 0.2, -100])
FREE = START > -100


class Workspace:
    """A hypergraph in which each edge has its own rule. `ways` lists each node's edges."""

    def __init__(self):
        self.ways, self.goals, self.children, self.values, self.runs = [[]], [], [], [], []

    def node(self, edges):
        self.ways.append(list(range(len(self.runs), len(self.runs) + len(edges))))
        for children, values, runs in edges:
            self.children.append(children)
            self.values.append(values)
            self.runs.append(runs)
        return len(self.ways) - 1

    def derivations(self, node):
        """Each as its values, words and edges."""
        if not node:
            return [(0, (), ())]
        return [
            (
                self.values[edge] + one[0] + other[0],
                (*self.runs[edge][0], *one[1], *self.runs[edge][1], *other[1], *self.runs[edge][2]),
                (edge, *one[2], *other[2]),
            )
            for edge in self.ways[node]
            for one, other in product(*map(self.derivations, self.children[edge]))
        ]

    def forest(self, weights, size=10**6):
        """As a decoder would return it, and then cut down."""
        own, best, rows = np.array(self.values) @ weights, [0.0], [(0, 0, 0, 0, 0.0, 0)]
        others = []
        for head, ways in enumerate(self.ways[1:], 1):
            scores = [
                own[edge] + sum(best[child] for child in self.children[edge]) for edge in ways
            ]
            ranked = sorted(zip(scores, ways, strict=True), reverse=True)
            listed = [(edge, *self.children[edge], 0, score, head) for score, edge in ranked]
            best.append(ranked[0][0])
            rows, others = rows + listed[:1], others + listed[1:]
        table = np.array(rows + others[::-1])
        heads, goals = table[len(rows) :, 5].astype(np.int32), np.array(self.goals, np.int32)
        return ScoredForest.of(
            Forest(table[:, :4].astype(np.int32), table[:, 4].copy(), heads, goals),
            np.full(len(goals), size),
            lambda edges: np.array(self.values, np.float32)[edges[:, 0]],
            lambda rules: Ragged.from_rows([run for rule in rules for run in self.runs[rule]]),
        )


def random_space(seed, whole_numbers=False):
    """Edges have up to two children. With whole numbers, lines are often parallel or the same."""
    chance, space = random.Random(seed), Workspace()

    def edge(below):
        children = [chance.choice(below) for _ in range(chance.choice([1, 2, 2]) if below else 0)]
        values = [chance.randint(-1, 1) if whole_numbers else chance.gauss(0, 1) for _ in range(3)]
        runs = [
            chance.choices(range(4, 8), k=chance.randrange(3)) for _ in range(len(children) + 1)
        ]
        return (*children, 0, 0)[:2], np.array(values, np.float32), [*runs, [], []][:3]

    for _ in range(4):
        level = []
        for _ in range(3):
            level = [space.node([edge(level) for _ in range(chance.randint(1, 3))]) for _ in "ab"]
        space.goals.append(level[-1])
    return space


@pytest.mark.parametrize("seed", range(12))
def test_the_envelope_is_that_of_all_derivations(seed):
    space = random_space(seed, whole_numbers=seed % 2)
    weights, direction = np.random.default_rng(seed).integers(-3, 4, (2, 3)).astype(float)
    low, high = [(-0.4, 0.7), (-50, 50), (0.5, 0.5)][seed % 3]
    forest = space.forest(weights)
    found, lines = envelope(forest, weights, direction, low, high)
    texts = list(map(tuple, readers.rows_of(forest.read(found)[0])))
    for sentence, goal in enumerate(space.goals):
        every, rows = space.derivations(goal), np.flatnonzero(found.sentences == sentence)
        truth = np.array([values for values, _, _ in every]) @ np.stack([weights, direction], 1)
        for row in rows:
            same = np.flatnonzero(np.abs(truth - lines[row]).max(1) < 1e-4)
            assert texts[row] in {every[number][1] for number in same}
        # Both are convex, so they are equal if they agree at each corner and both ends.
        corners = [(one[0] - two[0]) / (two[1] - one[1]) for one, two in pairwise(lines[rows])]
        assert not corners or np.all(np.diff([low, *corners, high]) > 0)
        for step in (low, *corners, high):
            highest = [(own @ [1, step]).max() for own in (lines[rows], truth)]
            assert highest[0] == pytest.approx(highest[1], abs=1e-3)


@pytest.mark.parametrize("size", [0, 6, 9])
def test_a_cut_forest_keeps_the_edges_of_the_best_derivations(size):
    space, weights = random_space(3), np.array([1.0, -0.5, 0.2])
    expected, best = set(), []
    for goal in space.goals:
        ranked, kept = sorted(space.derivations(goal), key=lambda each: -each[0] @ weights), set()
        for _, _, edges in ranked:
            if kept and len(kept | set(edges)) > size:
                break
            kept |= set(edges)
        expected |= {tuple(space.values[edge]) for edge in kept}
        best.append(list(ranked[0][1]))
    forest = space.forest(weights, size)
    assert set(map(tuple, forest.values[1:])) == expected
    assert readers.rows_of(forest.read(forest.best())[0]) == best


def tuner_of(space, references, size=10**6):
    def search(weights):
        return Decoded([DevForest(space.forest(weights, size), np.arange(len(space.goals)))])

    return LatticeMert(search, References.of([Ragged.from_rows(references)]))


@pytest.mark.parametrize("seed", range(3))
def test_the_line_search_finds_the_best_bleu_of_any_step(seed):
    space, (weights, direction) = (
        random_space(seed),
        np.random.default_rng(seed).normal(size=(2, 3)),
    )
    every = [space.derivations(goal) for goal in space.goals]
    references = [max((words for _, words, _ in own), key=len) for own in every]
    values = [np.array([each[0] for each in own]) for own in every]

    def chosen(step):
        return tuple(int(np.argmax(own @ (weights + step * direction))) for own in values)

    def score(choices):
        texts = [own[choice][1] for own, choice in zip(every, choices, strict=True)]
        lines = ([" ".join(map(str, text)) for text in side] for side in (texts, references))
        return BLEU(tokenize="none").corpus_score(next(lines), [next(lines)]).score

    tuner, line = tuner_of(space, references), (weights, direction, -3, 3)
    pool = tuner.decode(weights, 1)
    step, value = tuner.line_search(tuner._decoded(weights).forests, pool, line, Workers())
    scores = list(map(score, set(map(chosen, np.linspace(-3, 3, 600)))))
    assert value == pytest.approx(score(chosen(step))) and value >= max(scores) - 1e-9 > min(scores)


def chains(length_of):
    """Forty lattices of twelve slots with four choices each, and the best paths under TRUE."""
    numbers, space, references = np.random.default_rng(0), Workspace(), []
    for _ in range(40):
        node, reference = 0, []
        for slot in range(12):
            values = numbers.standard_normal((4, len(TRUE))).astype(np.float32)
            values[:, -1] = [0, 0, 0, slot % 2]
            runs = [[4 + 4 * slot + choice] * length_of(choice) for choice in range(4)]
            values[:, 0] = values[:, 0] / 2 + list(map(len, runs))
            around = [[[], run, []] if node else [run, [], []] for run in runs]
            node = space.node([((node, 0), *edge) for edge in zip(values, around, strict=True)])
            reference += runs[np.argmax(values @ TRUE)]
        space.goals.append(node)
        references.append(reference)
    return space, references


def run(tuner, folder, start=START, decode=None, threads=1, **settings):
    course = TuningSettings(**settings), 1, Workers(threads), folder
    return tune(decode or tuner.decode, start, FREE, tuner.optimise, *course)


def test_known_weights_are_recovered_in_limited_steps(tmp_path):
    rounds = run(tuner_of(*chains(lambda _: 1), size=30), tmp_path, rounds=10)
    assert best_round(rounds).weights == pytest.approx(TRUE, abs=0.02)
    assert rounds[0].bleu < 20 and best_round(rounds).bleu > 95
    tuner, numbers = tuner_of(*chains(lambda _: 1)), np.random.default_rng(0)
    step = tuner.optimise(tuner.decode(START, 1), START, FREE, TuningSettings(), numbers, Workers())
    assert 0.05 < np.abs(step - START).max() <= 0.1 + 1e-9


@pytest.mark.parametrize("word_weight", [-0.2, 3])
def test_tuning_ends_near_the_references_length(word_weight, tmp_path):
    start = np.array([word_weight, *TRUE[1:]])
    rounds = run(tuner_of(*chains(lambda choice: 1 + choice)), tmp_path, start)
    assert abs(rounds[0].length_ratio - 1) > 0.08
    assert best_round(rounds).length_ratio == pytest.approx(1, abs=0.02)


def test_an_interrupted_run_goes_on_to_the_same_result(tmp_path):
    problem, calls = chains(lambda _: 1), []
    first = tuner_of(*problem)

    def decode(weights, size):
        calls.append(len(first._held))
        if len(calls) == 3:
            raise KeyboardInterrupt
        return first.decode(weights, size)

    with pytest.raises(KeyboardInterrupt):
        run(first, tmp_path / "cut", decode=decode, rounds=3)
    resumed = run(tuner_of(*problem), tmp_path / "cut", rounds=3, threads=2)
    assert resumed == run(tuner_of(*problem), tmp_path / "whole", rounds=3)
    assert len(resumed) == 4 and max(calls) == 1


@pytest.mark.parametrize("system", ["hiero", "phrase"])
def test_training_records_the_saved_models_bleu(system, train, corpus, tmp_path, monkeypatch):
    """With an empty line, words to be copied, two references, and lines that get no forest."""
    source, target = ((corpus / f"dev.{side}").read_text().splitlines() for side in ("de", "en"))
    monkeypatch.setattr(
        forest_tuning, "MOST_SEGMENT_TOKENS", max(len(s.split()) for s in source) - 1
    )
    poor_start = [
        replace(spec, weights=[0.08]) if spec.name == "Glue" else spec
        for spec in hiero.plain_features()
    ]
    monkeypatch.setattr(hiero, "plain_features", lambda: poor_start)
    source += ["", "Zyx " + " ".join(source[0].split()[:3]), "Qqq"]
    target += ["nothing", f"Zyx {target[0]}", ""]
    references = [target, [" ".join(line.split()[1:]) for line in target]]
    for ending, lines in {"de": source, "en.0": references[0], "en.1": references[1]}.items():
        (tmp_path / f"dev.{ending}").write_text("\n".join(lines) + "\n")
    settings = {"system": system, "reordering": "none", "search": {"pop_limit": 200}}
    settings |= {"tuner": "lattice_mert", "tuning": {"rounds": 2, "directions": 2}}
    model = train(tmp_path / "model", {"dev": tmp_path / "dev"}, **settings)
    record = json.loads((model / "manifest.json").read_text())["record"]["tuning"]
    score = bleu_of(model, source, references)
    assert record["dev_bleu"] == pytest.approx(score.score)
    assert record["dev_bleu"] > record["rounds"][0]["bleu"]
