"""Training through the commands: refusals, damage, the cache of stages, and resuming."""

import errno
import json
import os
import random
import shutil

import pytest
import sacrebleu

from hpbgpu import HpbgpuError, Translator
from hpbgpu.lm.packing import packed_table
from hpbgpu.model.folder import claim
from hpbgpu.text.vocabulary import Vocabulary
from hpbgpu.translation.assembly import load_model
from tests.oracles import naive
from tests.support import generated
from tests.support.in_memory import score_sentences
from tests.support.readers import save_unchecked

CORPUS = generated.random_corpus(6, size=24)


@pytest.fixture
def run(command, tmp_path, monkeypatch):
    """run("key=value", …) trains `model` on `train.f`, `train.e` and `train.align`, all here."""
    monkeypatch.chdir(tmp_path)
    generated.write_corpus(CORPUS, tmp_path / "train")
    usual = (
        "data.train=train data.source=f data.target=e data.alignment=train.align model=model "
        "cache=cache text=tokenized tuner=none reordering=relfreq device=cpu threads=1 "
        "orientation.bispans=tight orientation.edges=corners"
    )

    def train(*changes):
        settings = {each.partition("=")[0]: each for each in (*usual.split(), *changes)}
        return command("train", *settings.values())

    return train


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def parts(folder):
    return {name: part.digest() for name, part in load_model(folder)[0].parts.items()}


def built(folder):
    """The stages that the last run did not find in the cache."""
    return set(load_model(folder)[0].record["stages"])


def with_line(number, text):
    return lambda lines: [*lines[: number - 1], text, *lines[number:]]


# A setting; the lines of a file to write, given those of its twin under `train`; the message.
REFUSALS = [
    ("", {"train.e": lambda lines: lines[1:]}, ["train.f", "24", "train.e", "23"]),
    ("", {"train.align": lambda lines: lines[1:]}, ["train.align", "23", "24"]),
    ("", {"train.align": with_line(3, "0-0 0-40")}, ["train.align, line 3", "0-40"]),
    ("", {"train.align": with_line(5, "0-0 one-two")}, ["train.align, line 5", "one-two"]),
    ("data.test=test", {"test.f": list, "test.e": lambda lines: lines[:7]}, ["test.e", "7", "24"]),
    ("data.dev=dev", {"dev.f": list}, ["dev.e", "no such file"]),
    ("data.train=absent", {}, ["absent.f", "no such file"]),
    ("data.alignment=absent", {}, ["absent", "no such file"]),
    ("lm.arpa=absent", {}, ["absent", "no such file"]),
    ("lm.text=absent", {}, ["absent", "no such file"]),
    ("lm.arpa=train.e", {}, ["train.e", "ARPA"]),
    ("lm.arpa=train.e lm.text=train.e", {}, ["lm.arpa", "lm.text"]),
    ("grammar.max_spam=3", {}, ["grammar.max_spam", "grammar.max_span?"]),
    ("lm.order=0", {}, ["lm.order=0", "range"]),
    ("lm.order=four", {}, ["lm.order", "four"]),
    ("reordering=maxend", {}, ["maxend", "maxent"]),
    ("reordering=custom", {}, ["custom.network._target_"]),
    ("orientation.edges=round", {}, ["round", "corners"]),
    ("model=.", {}, ["not a model"]),
    ("model=train.f", {}, ["is a file"]),
]


@pytest.mark.parametrize(("settings", "files", "words"), REFUSALS, ids=[r[2][0] for r in REFUSALS])
def test_bad_input_is_refused_before_any_work(run, model, tmp_path, settings, files, words):
    shutil.copytree(model, tmp_path / "model")
    for name, change in files.items():
        lines = (tmp_path / name).with_stem("train").read_text().splitlines()
        (tmp_path / name).write_text("".join(line + "\n" for line in change(lines)))
    before = contents(tmp_path / "model")
    status, output, errors = run(*settings.split())
    assert (status, output) == (1, "") and "Traceback" not in errors
    assert [word for word in words if word not in errors.partition("error: ")[2]] == [], errors
    assert not list(tmp_path.glob("cache/*/part.json"))
    assert contents(tmp_path / "model") == before


def test_a_model_that_another_run_is_writing_is_refused(run, tmp_path):
    with claim(tmp_path / "model"):
        status, _, errors = run()
    assert status == 1 and "Another run" in errors


@pytest.mark.parametrize("damage", ["deleted", "cut off", "one bit"])
def test_damage_to_any_file_of_a_model_is_named(model_copy, command, corpus, tmp_path, damage):
    for path in sorted(model_copy.glob("parts/*/*")):
        whole = path.read_bytes()
        path.unlink()
        if damage != "deleted":
            place = len(whole) - 3
            rest = bytes([whole[place] ^ 1]) + whole[place + 1 :] if damage == "one bit" else b""
            path.write_bytes(whole[:place] + rest)
        with pytest.raises(HpbgpuError, match=rf"is damaged: .*{path.parent.name}.*train it again"):
            Translator.load(model_copy)
        path.write_bytes(whole)

    Translator.load(model_copy)
    path.unlink()
    (tmp_path / "output").write_text("earlier\n")
    files = f"model={model_copy}", f"input={corpus / 'test.de'}", f"output={tmp_path / 'output'}"
    status, _, errors = command("decode", *files)
    assert status == 1 and path.name in errors and (tmp_path / "output").read_text() == "earlier\n"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda manifest: manifest.pop("features"), "damaged"),
        (lambda manifest: manifest["parts"].pop("lm"), "damaged"),
        (lambda manifest: manifest["features"][0]["weights"].pop(), "number of weights"),
        (lambda manifest: manifest["features"][1].update(weights=[float("nan")]), "not finite"),
        (lambda manifest: manifest["features"][1].update(kind="other"), "damaged"),
        (lambda manifest: manifest["search"].update(pop_limit=-1), "pop_limit"),
        (lambda manifest: manifest.update(format=999), "Upgrade"),
    ],
)
def test_a_faulty_manifest_is_named(model_copy, change, message):
    manifest = json.loads((model_copy / "manifest.json").read_bytes())
    change(manifest)
    (model_copy / "manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(HpbgpuError, match=message):
        Translator.load(model_copy)


@pytest.mark.parametrize(
    "name",
    [
        "grammar/table.targets",
        "grammar/table.first_rule",
        "grammar/table.sources.symbol",
        "grammar/table.runs.parent",
        "grammar/table.shapes.layout",
        "gaps/run_ends",
        "lm_runs/pieces",
        "index/index.corpus.array.suffixes",
        "index/index.rules.offsets",
    ],
)
def test_indices_out_of_range_are_refused_even_with_right_checksums(train, tmp_path, name):
    """Kernels check no bounds, so a model from a stranger must not be able to steer them."""
    part, array = name.split("/")
    grammar = {"storage": "index" if part == "index" else "table", "max_span": 3}
    loaded = load_model(train(tmp_path / "whole", reordering="relfreq", grammar=grammar))[0]
    tmp_path /= "damaged"
    stored = loaded.parts[part]
    loaded.parts[part] = type(stored)(stored.arrays, stored.meta)
    stored.arrays[array][-1] = 2**30
    save_unchecked(loaded, tmp_path)
    with pytest.raises(HpbgpuError, match="is damaged"):
        Translator.load(tmp_path)


def test_only_the_stages_that_a_change_reaches_run_again(run, tmp_path):
    orientation, rules = {"instances", "relfreq"}, {"index"}
    for change, stages in [
        ("threads=1", {"lm", "gaps"} | rules | orientation),
        ("threads=2", set()),
        ("search.pop_limit=7", set()),
        ("reordering=none", set()),
        ("lm.order=2", {"lm"}),
        ("grammar.max_rules=1", rules),
        ("grammar.max_span=3", rules | orientation),
        ("grammar.storage=table", {"grammar", "lm_runs", "gaps"}),
        ("orientation.edges=literal", {"gaps"}),
        ("orientation.bispans=loose", {"gaps"} | orientation),
    ]:
        assert run(change)[0] == 0 and built(tmp_path / "model") == stages, change
    generated.write_corpus([CORPUS[0]._replace(links={(0, 0)}), *CORPUS[1:]], tmp_path / "train")
    assert run()[0] == 0 and built(tmp_path / "model") == rules | orientation


def test_a_damaged_stage_is_built_again(run, tmp_path):
    run()
    whole = parts(tmp_path / "model")
    [path] = tmp_path.glob("cache/index-*/index.keys.npy")
    path.write_bytes(path.read_bytes()[:-4] + b"1234")
    status, _, errors = run()
    assert status == 0 and "index.keys.npy" in errors
    assert built(tmp_path / "model") == {"index"} and parts(tmp_path / "model") == whole


def test_a_model_outlives_its_cache_and_its_place(run, tmp_path):
    run()
    expected = Translator.load("model").nbest(["a b c"], 3)
    shutil.rmtree("cache")
    assert Translator.load((tmp_path / "model").rename("moved")).nbest(["a b c"], 3) == expected


@pytest.mark.parametrize(
    ("fault", "status", "advice"),
    [
        (KeyboardInterrupt(), 130, "same command"),
        (OSError(errno.ENOSPC, "No space left on device"), 1, "Free some space"),
    ],
    ids=["interrupt", "full disk"],
)
def test_a_run_stopped_anywhere_keeps_the_old_model_and_resumes(
    run, tmp_path, monkeypatch, fault, status, advice
):
    run("model=whole", "cache=other")
    run("cache=other", "lm.order=2", "grammar.max_span=2")
    old, writes = parts(tmp_path / "model"), []

    def fsync(descriptor):
        if not writes:
            raise fault
        writes.pop()

    # Each run is allowed a few more writes than the last, until one gets to the end.
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        for allowed in range(0, 200, 4):
            writes[:] = range(allowed)
            if (ended := run())[0] == 0:
                break
            assert ended[0] == status and advice in ended[2]
            assert parts(tmp_path / "model") == old
    assert allowed > 10 and parts(tmp_path / "model") == parts(tmp_path / "whole") != old
    assert not built(tmp_path / "model") and not list(tmp_path.rglob("*.draft"))
    assert len(list(tmp_path.glob("model/parts/*"))) == len(old)


def test_an_interrupted_classifier_goes_on_from_its_last_epoch(run, tmp_path, monkeypatch):
    from hpbgpu.reordering.orientation.training import Trainer

    step, taken, stop = Trainer._gradients, [], None

    def counted(trainer, batch):
        taken.append(batch)
        if len(taken) == stop:
            raise KeyboardInterrupt
        return step(trainer, batch)

    monkeypatch.setattr(Trainer, "_gradients", counted)
    settings = "reordering=maxent", "maxent.epochs=3", "maxent.patience=3"
    run(*settings, "model=whole", "cache=other")
    stop = len(taken) - 1
    taken.clear()
    assert run(*settings)[0] == 130
    assert run(*settings)[0] == 0 and len(taken) < 1.5 * stop
    assert parts(tmp_path / "model") == parts(tmp_path / "whole")


def best_and_its_lm_value():
    [[best]] = Translator.load("model").nbest(["a b rare c d"], 1)
    return best.text.split(), pytest.approx(best.features["LM"][0], abs=1e-3)


def test_lm_arpa_is_the_language_model_and_is_read_again_when_it_changes(run, tmp_path):
    for seed in range(2):
        arpa = generated.random_arpa(random.Random(seed), 3)
        (tmp_path / "lm.arpa").write_text(arpa)
        assert run("lm.arpa=lm.arpa")[0] == 0
        words, value = best_and_its_lm_value()
        assert naive.BackoffModel.parse(arpa).sentence(words) == value


def test_lm_text_adds_to_the_training_text_and_is_read_again_when_it_changes(run, tmp_path):
    for extra in (["v w rare x y", "rare rare"], ["z z rare"]):
        (tmp_path / "more.e").write_text("\n\n".join(extra))
        assert run("lm.text=more.e", "lm.order=3")[0] == 0
        vocabulary, text = Vocabulary(), [p.target for p in CORPUS] + [*map(str.split, extra)]
        table = packed_table(vocabulary.encode(text, grow=True), len(vocabulary), 3)
        words, value = best_and_its_lm_value()
        assert score_sentences(table, vocabulary.encode([words]))[0] == value


def test_several_references_count_in_tuning_and_in_the_metrics(train, corpus, tmp_path):
    # Each file has half of the true lines, and is nonsense for the others.
    truth = (corpus / "dev.en").read_text("utf-8").splitlines()
    references = [[line if i % 2 == n else "no" for i, line in enumerate(truth)] for n in range(2)]
    shutil.copy(corpus / "dev.de", tmp_path)
    for number, lines in enumerate(references):
        (tmp_path / f"dev.en.{number}").write_text("\n".join(lines) + "\n")
    data = {"dev": tmp_path / "dev", "test": tmp_path / "dev"}
    folder = train(tmp_path / "model", data, reordering="none", tuner="mert", tuning={"rounds": 1})

    hypotheses = (folder / "test.hyp").read_text("utf-8").splitlines()
    metrics = json.loads((folder / "metrics.json").read_bytes())
    expected = sacrebleu.corpus_bleu(hypotheses, references, tokenize="none").score
    assert expected > 70 and metrics["bleu"] == pytest.approx(expected, abs=0.01)
    assert "nrefs:2" in metrics["signature"] and "tok:none" in metrics["signature"]
    assert load_model(folder)[0].record["tuning"]["dev_bleu"] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("reordering", ["none", "[relfreq,maxent,neural,rule,huck,path]"])
def test_one_pair_of_one_word_is_enough(run, tmp_path, reordering):
    generated.write_corpus([naive.Pair.parse("a", "v", "0-0")], tmp_path / "train")
    status, _, errors = run(f"reordering={reordering}", "tuner=mert")
    assert status == 0 and "0.5, 1 and 1.5" in errors
    for backend in ("compiled", "torch"):
        translator = Translator.load("model", backend=backend)
        assert translator.translate(["a b a", "", "b"]) == ["v b v", "", "b"]
