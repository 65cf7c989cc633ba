"""Faults of a whole corpus are named before training, and sound corpora pass in silence."""

import json
import logging
import random
import re

import pytest
from sacrebleu import corpus_bleu

from examples.synthetic_corpus import write_corpus
from hpbgpu.core.errors import InputError
from hpbgpu.corpus.checks.copies import pair_keys
from hpbgpu.corpus.checks.findings import findings
from hpbgpu.corpus.files import read_parallel, stream_parallel
from hpbgpu.corpus.preparing import load_data
from hpbgpu.report.runs import find_runs
from hpbgpu.settings.commands import DataSettings, TrainSettings
from hpbgpu.tune.metrics import describe, score

FRENCH = (
    "le chien dort dans la maison pendant que les enfants jouent avec leurs amis au jardin",
    "nous avons acheté du pain et des pommes pour le repas de ce soir chez ma mère",
    "elle ne sait pas encore quand son frère reviendra de la ville avec sa voiture",
)


@pytest.fixture(scope="module")
def text(tmp_path_factory):
    """1,000 German lines and their English."""
    folder = tmp_path_factory.mktemp("text")
    write_corpus(folder, {"train": 1000})
    found = read_parallel(str(folder / "train"), "de", "en", "utf-8")
    return found.source, found.targets[0]


@pytest.fixture
def load(tmp_path, caplog):
    """load(train=(sources, targets), dev=…) gives the data and the warnings."""

    def run(codes=("de", "en"), tuner="none", alignment=None, **sets):
        for name, sides in sets.items():
            for code, lines in zip(codes, sides, strict=True):
                (tmp_path / f"{name}.{code}").write_text("\n".join(lines) + "\n", "utf-8")
        prefixes = {name: str(tmp_path / name) for name in sets}
        data = DataSettings(source=codes[0], target=codes[1], alignment=alignment, **prefixes)
        caplog.clear()
        loaded = load_data(TrainSettings(data=data, text="tokenized", tuner=tuner))
        return loaded, [each.message for each in caplog.records if each.levelno >= logging.WARNING]

    return run


def lines_in(warning):
    return list(map(int, re.search(r"about lines? (\d+) to (\d+)", warning).groups()))


def sentences(words, side):
    return [" ".join(words.words[word] for word in side.row(row)) for row in range(side.rows)]


def test_sound_text_has_no_warning_in_any_order(load, text):
    pairs = list(zip(*text, strict=True))
    for order in (pairs, sorted(pairs), sorted(pairs, key=lambda p: len(p[0])), pairs[:7] * 50):
        assert load(train=zip(*order, strict=True))[1] == []
    assert load(("src", "tgt"), train=text[::-1])[1] == []


def test_real_corpora_have_no_warning(shared):
    for name in ("hi-en", "raw/en-de-messages", "raw/es-bzd"):  # the least tidy
        folder = shared / "data" / name
        codes = tuple(folder.name.split("-")[:2])
        names = "train", "dev", "test"
        train, *others = (stream_parallel(str(folder / n), *codes, "utf-8") for n in names)
        held_out = dict(zip(names[1:], others, strict=True))
        assert list(findings(train, pair_keys(train), held_out, codes)) == []
    backward = stream_parallel(str(shared / "data/raw/es-bzd/train"), "bzd", "es", "utf-8")
    assert list(findings(backward, pair_keys(backward), {}, ("bzd", "es"))) == []


def test_a_lost_line_is_located(load, text):
    source, target = text
    [warning] = load(train=(source, [*target[:100], *target[101:], "one more"]))[1]
    assert lines_in(warning) == pytest.approx([101, 1000], abs=10)
    assert "out of step" in warning and "1 line above" in warning
    moved = [*target[:300], "a", "b", "c", *target[300:600], *target[603:]]
    [warning] = load(train=(source, moved))[1]
    assert lines_in(warning) == pytest.approx([301, 603], abs=10) and "3 lines below" in warning


def test_unrelated_lines_are_located(load, text):
    source, target = text
    [warning] = load(train=(source, target[:600] + random.Random(0).sample(target[600:], 400)))[1]
    assert lines_in(warning) == pytest.approx([601, 1000], abs=20) and "unrelated" in warning


@pytest.mark.parametrize("codes", [("de", "en"), ("src", "tgt")])
@pytest.mark.parametrize(("start", "end"), [(0, 200), (500, 1000), (300, 350)])
def test_a_swapped_stretch_is_located(load, text, codes, start, end):
    mixed = [a[:start] + b[start:end] + a[end:] for a, b in (text, text[::-1])]
    [warning] = load(codes, train=mixed)[1]
    assert "swapped" in warning and lines_in(warning) == pytest.approx([start + 1, end], abs=3)


def test_scattered_swaps_are_listed(load, text):
    pairs = [pair[:: 1 if n % 10 else -1] for n, pair in enumerate(zip(*text, strict=True))]
    [warning] = load(train=zip(*pairs, strict=True))[1]
    assert "swapped in 10% of the pairs (line 1, 11, 21" in warning


@pytest.mark.parametrize("codes", [("de", "en"), ("hch", "en")])
def test_swapped_files_are_noticed(load, text, codes):
    [warning] = load(codes, train=text[::-1])[1]
    assert "swapped in all lines" in warning


def test_a_swapped_dev_set_is_noticed_in_any_languages(load, text):
    dev = [side[900:] for side in text[::-1]]
    [warning] = load(("src", "tgt"), train=[side[:900] for side in text], dev=dev)[1]
    assert "dev.src: the sides seem swapped in about lines 1 to 100" in warning


def test_a_wrong_language_is_named(load, text):
    source, target = text
    [warning] = load(("de", "fra"), train=text)[1]
    assert "the fra side reads as English in nearly all lines" in warning
    french = [FRENCH[n % 3][: len(line) + 20] for n, line in enumerate(target)]
    *_, warning = load(train=(source, target[:400] + french[400:600] + target[600:]))[1]
    assert "en side reads as French" in warning
    assert lines_in(warning) == pytest.approx([401, 600], abs=10)
    [warning] = load(train=(source, target[:700] + source[700:]))[1]
    assert "en side seems to be in the other side's language in about lines 701 to 1000" in warning
    [warning] = load(("src", "tgt"), train=(source, source))[1]
    assert "the two sides are the same" in warning


def test_copies_of_held_out_pairs_leave_training(load, text):
    pairs = list(dict.fromkeys(zip(*text, strict=True)))[:700]
    twice = pairs + [(source.upper(), target + " ") for source, target in pairs]
    data, _ = load(tuner="mira", train=zip(*twice, strict=True))
    trained = set(map(str.lower, sentences(data.source_words, data.source)))
    assert len(data.dev.source) == 70 and not trained & set(data.dev.source)
    assert data.source.rows == 2 * 630
    assert data.skipped == {"a copy held out for tuning": [n + 700 for n in data.dev.lines]}


def test_a_given_set_that_overlaps_is_counted(load, text):
    sides = list(zip(*dict.fromkeys(zip(*text, strict=True)), strict=True))
    train, dev, test = ([side[a:b] for side in sides] for a, b in ((0, 700), (698, 800), (0, 50)))
    data, (of_dev, of_test) = load(train=train, dev=dev, test=test)
    assert "dev.de: 2 of 102 pairs are in the training data too (line 1, 2)" in of_dev
    assert "test.de: 50 of 50 pairs" in of_test and data.source.rows == 700


VERSES = ["a", "b", "c", "d", "<range>", "f"], ["A B C", "<range>", "<range> ", "D", "E", "F"]


def test_a_range_joins_the_line_above(load):
    data, [warning] = load(train=VERSES)
    assert sentences(data.source_words, data.source) == ["a b c", "d", "f"]
    assert sentences(data.target_words, data.target) == ["A B C", "D E", "F"]
    assert "<range>" not in data.target_words.ids and "(line 2, 3, 5)" in warning


def test_a_range_with_links_is_skipped(load, tmp_path):
    (tmp_path / "links").write_text("0-0\n" * 6)
    data, [warning] = load(train=VERSES, alignment=str(tmp_path / "links"))
    assert sentences(data.source_words, data.source) == ["f"] and "skipped 5 of 6" in warning


def test_tuning_leaves_out_blank_references(load):
    data, [warning] = load(train=(["x"], ["y"]), dev=(["a", "b", "c"], ["A", "", "C"]))
    assert (data.dev.source, data.dev.targets) == (["a", "c"], [["A", "C"]])
    assert "left 1 of 3 pairs with a blank side out of tuning (line 2)" in warning
    with pytest.raises(InputError, match="no pair with two sides"):
        load(train=(["x"], ["y"]), dev=(["a"], [""]))


def test_scores_leave_out_blank_references_and_count_them():
    outputs = ["a b c d e", "not scored", "f g h", "i j"]
    metrics = score(outputs, [["a b c d x", " ", "f g h i j", "<range>"]], "none")
    expected = corpus_bleu(["a b c d e", "f g h i j"], [["a b c d x", "f g h i j"]])
    assert metrics["bleu"] == pytest.approx(expected.score)
    assert "blank references left out: 2" in describe(metrics)


def test_a_run_with_blank_references_can_be_reported(train, corpus, tmp_path):
    lines = (corpus / "test.en").read_text("utf-8").splitlines()
    (tmp_path / "t.en").write_text("\n".join(["", lines[1], "<range>", *lines[3:]]), "utf-8")
    (tmp_path / "t.de").write_bytes((corpus / "test.de").read_bytes())
    folder = train(tmp_path / "runs/a", {"test": tmp_path / "t"}, reordering="maxent")
    assert json.loads((folder / "metrics.json").read_text())["blank_references"] == 2
    [run] = find_runs(folder)
    assert corpus_bleu(run.hypotheses, run.references).score == pytest.approx(run.metrics["bleu"])
