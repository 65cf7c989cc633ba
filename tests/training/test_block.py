"""`system=block` against the paper: its counts, its search space, its scores and its tuning."""

import json
import random
from itertools import product

import numpy as np
import pytest
import torch
from sacrebleu.metrics import BLEU

import hpbgpu
from hpbgpu import HpbgpuError, Translator
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.core.transfer import Transfer
from hpbgpu.grammar.block_counts import BlockCounts
from hpbgpu.grammar.pairs import phrases_of
from hpbgpu.reordering.phrase.block_orientation import orientation_probabilities
from hpbgpu.search.stack.decoder import StackDecoder
from hpbgpu.translation.assembly import load_model
from hpbgpu.tune.grid import grid_search
from tests.oracles import naive, naive_blocks
from tests.support import generated

CORPUS = generated.random_corpus(3, size=120)
LONGEST, FLOOR = 3, 0.05
PAPER = {"s0": (2, (0.77, 0.23)), "s1": (2, (0.74, 0.26)), "s1_or": (3, (0.66, 0.27, 0.07))}
UNPRUNED = {"pop_limit": 50_000, "cell_limit": 50_000, "table_limit": 0, "beam": 1e4}


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """trained(**block) is an untuned model of CORPUS, and the oracle's."""
    folder = tmp_path_factory.mktemp("blocks")
    data = generated.write_corpus(CORPUS, folder / "train")
    # A back-off weight must have a longer n-gram to serve, for a score to be one block's.
    lines = generated.random_arpa(random.Random(1), 3).splitlines()
    lm = naive.BackoffModel.parse("\n".join(lines))
    contexts = {" ".join(ngram[:-1]) for ngram in lm.listed}
    rows = [line.split("\t") for line in lines]
    arpa = "\n".join("\t".join(row if set(row[1:2]) <= contexts else row[:2]) for row in rows)
    (folder / "lm.arpa").write_text(arpa + "\n")

    def run(variant, lm="first_word", loose=True):
        block = {"variant": variant, "lm": lm, "loose": loose, "word_penalty": False}
        block |= {"max_length": LONGEST, "floor": FLOOR}
        usual = {"text": "tokenized", "tuner": "none", "device": "cpu", "threads": 1}
        model, given = folder / f"{variant}-{lm}-{loose}", {"arpa": folder / "lm.arpa"}
        hpbgpu.train(model=model, data=data, system="block", block=block, lm=given, **usual)
        least, alphas = PAPER[variant]
        limits = LONGEST, loose, least, 3, FLOOR, lm == "full"
        words = naive.BackoffModel.parse(arpa)
        return model, naive_blocks.BlockModel(CORPUS, words, alphas, variant, *limits)

    return run


def test_the_papers_example_and_the_floor():
    left, right = orientation_probabilities(BlockCounts(*np.array([[97, 52], [32, 0]])), 0.01)
    assert left.round(3).tolist() == [0.752, 1] and right.round(3).tolist() == [0.248, 0.01]


@pytest.mark.parametrize("loose", [True, False])
def test_blocks_and_counts_are_those_of_the_enumeration(trained, loose, monkeypatch):
    monkeypatch.setattr("hpbgpu.grammar.block_counts._CHUNK_PAIRS", 50)
    folder, oracle = trained("s1", loose=loose)
    model, system = load_model(folder)
    sides = phrases_of(system.table, np.arange(len(system.table.targets)))
    source, target = (
        [tuple(vocabulary.words[word] for word in side.row(n)) for n in range(side.rows)]
        for side, vocabulary in zip(sides, (system.source, system.target), strict=True)
    )
    blocks = list(zip(source, target, strict=True))
    assert dict(zip(blocks, system.table.scores[:, 0], strict=True)) == pytest.approx(
        oracle.unigram
    )
    counts = model.parts["block_counts"].record("counts", BlockCounts)
    assert counts.left.tolist() == [oracle.left[block] for block in blocks]
    assert counts.right.tolist() == [oracle.right[block] for block in blocks]
    assert system.swappable.tolist() == list(map(oracle.swaps, blocks))
    assert 0 < system.swappable.sum() < len(blocks)


@pytest.mark.parametrize(("variant", "lm"), list(product(PAPER, ["first_word", "full"])))
def test_unpruned_search_equals_enumeration_on_both_backends(trained, variant, lm):
    folder, oracle = trained(variant, lm, loose=False)
    sentences = [pair.source[:4] for pair in CORPUS[:8]] + [("a", "new", "b", "c"), ()]
    every = list(map(oracle.translations, sentences))
    swapped = (own != sorted(own) for each in sentences for own in oracle.sequences(each))
    assert any(swapped) == (variant != "s0")
    for backend in ("compiled", "torch"):
        translator = Translator.load(
            folder, device="cpu", backend=backend, threads=1, search=UNPRUNED
        )
        lists = translator.nbest(map(" ".join, sentences), 10_000)
        for found, wanted in zip(lists, every, strict=True):
            assert {own.text: own.total for own in found} == pytest.approx(wanted, abs=1e-3)


def test_the_tensor_scorers_run_on_the_meta_device(trained):
    class Meta(Transfer):
        def download(self, tensor):
            assert tensor.is_meta
            return torch.zeros_like(tensor, device="cpu").numpy()

    model, system = load_model(trained("s1_or", loose=False)[0])
    decoder = StackDecoder(system, model.search, Runtime("cuda", "torch", 1), Meta("meta"))
    assert decoder.decode([("a", "b", "new"), ()], 1).values.shape == (2, len(system.weights))


@pytest.mark.parametrize(
    ("best", "shares"),
    [((77, 23), 2), ((66, 27, 7), 3), ((1, 98, 1, -133), 3), ((9, 91, 40, 7), 2)],
)
def test_the_grid_finds_a_peak_to_the_hundredth(best, shares):
    tried = []

    def quality(points):
        tried.extend(points.tolist())
        return -np.square(points - best).sum(1)

    start = np.array([100 - 30 * (shares - 1)] + [30] * (len(best) - 1))
    assert tuple(grid_search(quality, start, shares)) == best
    assert all(sum(own[:shares]) == 100 and min(own[:shares]) > 0 for own in tried)
    assert len(tried) < 2000
    assert tuple(grid_search(lambda points: [0] * len(points), start, shares)) == tuple(start)


def test_the_experiment_gives_the_papers_two_tables(command, corpus, tmp_path):
    data = [f"data.{name}={corpus / name}" for name in ("train", "dev", "test")]
    data += [f"data.alignment={corpus}/train.align", "data.source=de", "data.target=en"]
    usual = "text=tokenized", "device=cpu", "threads=1", "tuning.rounds=2", "tuning.nbest=20"
    usual, runs = (*usual, f"block.max_length={LONGEST}"), tmp_path / "runs"
    assert command("train", "-m", "experiment=tillmann2004", f"model={runs}", *data, *usual)[0] == 0
    status, printed, _ = command("report", f"runs={runs}", "ter=false", "resamples=100")
    [found] = json.loads((runs / "report.json").read_text("utf-8"))["test_sets"]
    systems = {each["name"]: each for each in found["systems"]}
    assert status == 0 and {name: each["baseline"] for name, each in systems.items()} == {
        "block S0": None,
        "block S1": "block S0",
        "block S1&OR": "block S0",
    }
    assert systems["block S0"]["runs"][0]["blocks"]["swaps"]["count"] == 0

    [run] = systems["block S1&OR"]["runs"]
    model, system = load_model(runs / run["folder"])
    a0, a1, a2, more_block, more_lm = system.weights[:5]
    assert run["blocks"]["weights"] == [a0, a1, a2] and a0 + a1 + a2 == pytest.approx(1)
    assert [a0 + more_block, a1 + more_lm] == pytest.approx([a0 / (a0 + a1), a1 / (a0 + a1)])
    assert f"| {a0:.2f}/{a1:.2f}/{a2:.2f} |" in printed

    source, target = (
        (corpus / f"dev.{code}").read_text("utf-8").splitlines() for code in ("de", "en")
    )
    output = Translator.load(runs / run["folder"], device="cpu", threads=1).translate(source)
    dev = run["blocks"]["dev"]
    assert dev["bleu"] == pytest.approx(BLEU(tokenize="none").corpus_score(output, [target]).score)
    assert f" {dev['bleu']:.2f} ± {dev['interval']:.2f} |" in printed

    sides = (
        (corpus / f"train.{end}").read_text("utf-8").splitlines() for end in ("de", "en", "align")
    )
    swapped = run["blocks"]["swaps"]["commonest"]
    block = tuple(tuple(swapped[0][side].split()) for side in ("source", "target"))
    holding = [
        naive.Pair.parse(*own) for own in zip(*sides, strict=True) if swapped[0]["source"] in own[0]
    ]
    _, left, right = naive_blocks.counts(
        holding, LONGEST, model.record["settings"]["block"]["loose"]
    )
    assert (swapped[0]["left"], swapped[0]["right"]) == (left[block], right[block])
    assert all(own["left"] >= 3 for own in swapped)
    assert f"| {swapped[0]['target']} " in printed.partition("### Swapped blocks")[2]


@pytest.mark.parametrize("tuner", ["grid", "mert", "mira", "pro"])
def test_every_tuner_moves_the_weights_and_keeps_the_best(train, tmp_path, tuner):
    tuning = {"rounds": 1, "nbest": 20, "restarts": 0, "pro_samples": 200, "mira_epochs": 3}
    folder = train(tmp_path / "m", system="block", tuner=tuner, tuning=tuning, threads=1)
    model, system = load_model(folder)
    first, second = model.record["tuning"]["rounds"]
    assert first["weights"] != second["weights"]
    assert system.weights.tolist() == max(first, second, key=lambda own: own["bleu"])["weights"]


def test_a_corpus_with_no_repeated_block_still_trains(tmp_path, caplog):
    data = generated.write_corpus([naive.Pair.parse("a b", "B A", "0-1 1-0")], tmp_path / "train")
    hpbgpu.train(model=tmp_path / "m", data=data, system="block", text="tokenized", device="cpu")
    assert "No block occurs 3 times" in caplog.text
    assert Translator.load(tmp_path / "m", device="cpu").translate(["a", ""]) == ["A", ""]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"system": "phrase", "tuner": "grid"}, "Use tuner=mert"),
        ({"system": "block", "block": {"min_count": "few"}}, "Use a number, or auto"),
        ({"system": "block", "block": {"floor": 0.0}}, "block.floor=0.0 is out of range"),
    ],
)
def test_bad_settings_are_refused(train, tmp_path, settings, words):
    with pytest.raises(HpbgpuError, match=words):
        train(tmp_path / "m", **settings)
