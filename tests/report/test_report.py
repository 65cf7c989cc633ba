"""`hpbgpu report`, on run folders that the tests write, against sacreBLEU's own results."""

import base64
import json
import re
import shutil
import statistics
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from sacrebleu.metrics import BLEU, CHRF, TER
from sacrebleu.significance import PairedTest

from hpbgpu.report import measures, tables
from hpbgpu.report.bootstrap import Scores, p_value
from hpbgpu.report.comparison import compare
from hpbgpu.report.runs import find_runs
from hpbgpu.tune.metrics import score

METRICS = {
    "bleu": BLEU(tokenize="none"),
    "chrf": CHRF(),
    "ter": TER(),
    "chrfpp": CHRF(word_order=2),
}
RANDOM = np.random.default_rng(0)
TRUTH = [" ".join(f"w{n}" for n in RANDOM.integers(60, size=9)) for _ in range(40)]
HELD_OUT = {"loss": 0.4321, "confusion": [[1700, 20, 30], [40, 50, 10], [50, 0, 100]]}
CLASSIFIER = {
    "held_out": HELD_OUT,
    "held_out_blanked": HELD_OUT | {"loss": 0.5},
    "curve": [{"training": 0.6, "held_out": 0.4321, "held_out_blanked": 0.5}],
}


def noisy(share, seed):
    random = np.random.default_rng(seed)
    return [
        " ".join("x" if random.random() < share else word for word in line.split())
        for line in TRUTH
    ]


def write_lines(path, lines):
    path.write_text("".join(f"{line}\n" for line in lines))


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(measures, "user_cache", lambda: tmp_path / "cache")


@pytest.fixture
def runs(tmp_path):
    return tmp_path / "runs"


@pytest.fixture
def add(runs, tmp_path):
    def add(name, hypotheses=TRUTH, references=(TRUTH,), test="test", tokenizer="none", **settings):
        folder = runs / name
        (folder / "parts").mkdir(parents=True)
        write_lines(tmp_path / f"{test}.de", TRUTH)
        for number, lines in enumerate(references):
            write_lines(tmp_path / f"{test}.en.{number}", lines)
        data = {"test": test, "source": "de", "target": "en"}  # relative, as people type it
        settings = {"reordering": "none", "seed": 1, "model": name, "data": data} | settings
        rounds = [{"bleu": 20.0}, {"bleu": 21.5 + settings["seed"]}]
        record = {"settings": settings, "tuning": {"dev_bleu": rounds[1]["bleu"], "rounds": rounds}}
        if "maxent" in settings["reordering"]:
            record["orientations"] = {"left": [6, 1, 3], "right": [5, 2, 3]}
            record["reordering"] = {"maxent": CLASSIFIER}
        (folder / "manifest.json").write_text(
            json.dumps({"product": "hpbgpu", "format": 1, "record": record})
        )
        write_lines(folder / "test.hyp", hypotheses)
        metrics = score(hypotheses, references, tokenizer) | {"words_per_second": 1234.0}
        (folder / "metrics.json").write_text(json.dumps(metrics))
        return folder

    return add


def systems(runs, baseline=None, ter=False):
    (test_set,) = compare(find_runs(runs), baseline, ter, 1000)["test_sets"]
    return {system["name"]: system for system in test_set["systems"]}


def test_with_one_seed_scores_and_p_values_are_sacrebleus(add, runs):
    references = [TRUTH, [line.partition(" ")[2] for line in noisy(0.2, 9)]]
    outputs = {"none": noisy(0.3, 1), "maxent": noisy(0.28, 2)}
    outputs["none"][3] = ""
    for name, lines in outputs.items():
        add(name, lines, references, reordering=name)
    (test_set,) = compare(find_runs(runs), None, True, 1000)["test_sets"]

    for key, metric in METRICS.items():
        signature = str(metric.corpus_score(TRUTH, references) and metric.get_signature())
        assert test_set["signatures"][key] == signature
        _, results = PairedTest(list(outputs.items()), {key: metric}, references, "bs")()
        wanted = list(results.values())[1]
        for system, result in zip(test_set["systems"], wanted, strict=True):
            assert system["scores"][key]["mean"] == pytest.approx(result.score)
            assert system["scores"][key]["interval"] == pytest.approx(result.ci, abs=1e-3)
        assert 0.01 < wanted[1].p_value < 0.9
        assert test_set["systems"][1]["scores"][key]["p"] == pytest.approx(wanted[1].p_value)


def test_seeds_form_one_row_and_all_count_in_the_bootstrap(add, runs):
    outputs = {"none": [0.3, 0.3, 0.3], "maxent": [0.15, 0.4, 0.4], "rule": [0.3, 0.1, 0.1]}
    for name, shares in outputs.items():
        for seed, share in enumerate(shares):
            add(f"{name}/{seed}", noisy(share, seed), reordering=name, seed=seed, threads=seed)
    found = systems(runs)
    assert list(found) == ["none", "maxent", "rule"]

    bleus = [
        METRICS["bleu"].corpus_score(noisy(s, n), [TRUTH]).score
        for n, s in enumerate(outputs["rule"])
    ]
    rule, maxent = found["rule"]["scores"]["bleu"], found["maxent"]["scores"]["bleu"]
    assert rule["mean"] == pytest.approx(statistics.mean(bleus))
    assert rule["deviation"] == pytest.approx(statistics.stdev(bleus))
    # The first seeds alone would say the opposite of both.
    assert rule["p"] < 0.01 and maxent["p"] > 0.05


def test_one_lucky_seed_is_not_significant_once_seeds_are_resampled():
    noise = np.random.default_rng(0).normal(0, 0.05, (2, 3, 1000))
    means = np.array([[30.0, 30, 33], [30, 30, 30]])
    lucky, plain = map(Scores, means, means[:, :, None] + noise)
    assert p_value(lucky, plain) < 0.01 and p_value(lucky, plain, resample_runs=True) > 0.1


def test_equal_outputs_are_not_significant(add, runs):
    add("a", noisy(0.3, 1)), add("b", noisy(0.3, 1), reordering="rule")
    assert systems(runs)["rule"]["scores"]["bleu"]["p"] == 1


def test_systems_are_named_by_what_differs_and_meet_their_nearest_baseline(add, runs):
    add("a"), add("a2", seed=2, neural={"epochs": 99}, tuning={"pro_pairs": 9})  # both unused
    add("b", tuner="mira"), add("c", reordering="maxent", tuner="mira")
    add("d", reordering=["rule", "maxent"]), add("d2", reordering=["maxent", "rule"], seed=2)
    add("e", reordering="maxent", maxent={"epochs": 99})
    assert {name: system["baseline"] for name, system in systems(runs).items()} == {
        "none": None,
        "none tuner=mira": None,
        "maxent maxent.epochs=99": "none",
        "maxent tuner=mira": "none tuner=mira",
        "maxent+rule": "none",
    }
    for typed in ("maxent+rule", "reordering=[rule,maxent]"):
        assert systems(runs, typed)["none"]["baseline"] == "maxent+rule"
    assert systems(runs, "none")["none tuner=mira"]["baseline"] == "none"
    assert systems(runs, "tuner=mira")["none"]["baseline"] == "none tuner=mira"


def test_other_systems_are_named_and_meet_their_own_baselines(add, runs):
    phrase, block = {"system": "phrase", "tuner": "mert"}, {"system": "block", "tuner": "grid"}
    add("a", tuner="mert"), add("b", preorder="tree"), add("c", system="syntax")
    add("d", reordering="distance", msd={"directions": "next"}, **phrase)  # unused
    add("e", reordering="msd", **phrase)
    add("f", reordering="msd", msd={"orientation": "word"}, **phrase)
    add("g", block={"variant": "s0"}, **block), add("h", block={"min_count": 1}, **block)
    assert [(name, system["baseline"]) for name, system in systems(runs).items()] == [
        ("none", None),
        ("none preorder=tree", "none"),
        ("block S0", None),
        ("block S1&OR block.min_count=1", "block S0"),
        ("phrase distance", None),
        ("phrase msd", "phrase distance"),
        ("phrase msd msd.orientation=word", "phrase distance"),
        ("syntax", "none"),
    ]


def test_a_copy_is_no_further_seed_but_swept_threads_are_rows(add, runs, caplog):
    add("a", threads=1), add("b", threads=1), add("c", threads=2)
    counts = {name: len(system["runs"]) for name, system in systems(runs).items()}
    assert counts == {"none threads=1": 1, "none threads=2": 1}
    assert "is left out: it has the settings of" in caplog.text


def test_test_sets_are_told_apart_by_their_text_and_tokeniser(add, runs):
    add("a"), add("b", test="same", seed=2), add("c", references=[noisy(0.1, 0)], test="other")
    add("d", noisy(0.3, 1), tokenizer="char")
    found = compare(find_runs(runs), None, False, 100)["test_sets"]
    assert [len(each["systems"][0]["runs"]) for each in found] == [2, 1, 1]
    assert "tok:char" in found[2]["signatures"]["bleu"]


def test_statistics_are_counted_once_and_a_damaged_cache_is_rebuilt(
    add, runs, tmp_path, monkeypatch
):
    add("a", noisy(0.3, 1))
    first = systems(runs, ter=True)
    with monkeypatch.context() as patch:
        patch.setattr(TER, "_compute_segment_statistics", None)
        assert systems(runs, ter=True) == first
    for file in (tmp_path / "cache" / "scores").iterdir():
        file.write_bytes(file.read_bytes()[:20])
    assert systems(runs, ter=True) == first


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_the_command_prints_and_writes_three_files_where_text_stays_text(add, runs, command):
    odd = "<script>日本|$\\x$ *a*"
    add("a", noisy(0.3, 1)), add(odd, noisy(0.1, 1), reordering="maxent", lm={"text": odd})
    status, printed, _ = command("report", f"runs={runs}", "ter=false")
    assert status == 0 and printed == (runs / "report.md").read_text()

    saved = json.loads((runs / "report.json").read_text())["test_sets"][0]
    assert list(saved["signatures"]) == ["bleu", "chrf", "chrfpp", "ribes"] and "TER" not in printed
    bleu = f"{METRICS['bleu'].corpus_score(noisy(0.1, 1), [TRUTH]).score:.2f}"
    page = Page((runs / "report.html").read_text())
    interval = f"± {saved['systems'][1]['scores']['bleu']['interval']:.2f}"
    for cell in (
        bleu,
        interval,
        "0.001*",
        "1,234",
        "60.0%",
        "20.0%",
        "0.4321",
        "92.5%",
        "1,700",
        "22.50",
    ):
        assert f" {cell} |" in printed and cell in page.texts

    assert r"\<script>日本\|\$\\x\$ \*a\*" in printed
    for table in re.findall(r"(?m)(?:^\|.*\n)+", printed):
        assert len({len(re.findall(r"(?<!\\)\|", row)) for row in table.splitlines()}) == 1
    assert "script" not in page.tags and odd in page.texts
    assert all(link.startswith("data:") for link in page.links)
    images = [base64.b64decode(link.partition(",")[2]) for link in page.links if "svg" in link[:20]]
    assert len(images) == 3
    assert all("<script>日本" in "".join(ElementTree.fromstring(svg).itertext()) for svg in images)


def test_a_runs_own_references_come_first(add, runs, tmp_path):
    folder = add("a")
    shutil.move(tmp_path / "test.en.0", folder / "test.ref.0")
    write_lines(tmp_path / "test.en.0", noisy(0.5, 0))
    assert systems(runs)["none"]["scores"]["bleu"]["mean"] == pytest.approx(100)


@pytest.mark.parametrize(
    ("file", "contents", "message"),
    [
        ("test.en.0", None, "test.en: there is no such file"),
        ("test.en.0", "\n".join(noisy(0.5, 0)), "references have changed"),
        ("runs/a/test.hyp", "one line", "test.hyp has 1 lines"),
        ("runs/a/test.hyp", None, "test.hyp"),
        ("runs/a/metrics.json", "[1", "metrics.json: is not a run's scores"),
        ("runs/a/metrics.json", None, "holds no tested model"),
        ("runs/a/manifest.json", "{", "is damaged"),
    ],
    ids=range(7),
)
def test_a_faulty_run_is_named(file, contents, message, add, runs, tmp_path, command):
    add("a")
    (tmp_path / file).unlink()
    if contents:
        (tmp_path / file).write_text(contents)
    status, printed, errors = command("report", f"runs={runs}")
    assert status == 1 and not printed and message in errors


def test_a_test_set_that_is_gone_is_named(add, runs, tmp_path, command):
    add("a", test="lost-set")
    for file in tmp_path.glob("lost-set.*"):
        file.unlink()
    assert "tested on lost-set, which is not there" in command("report", f"runs={runs}")[2]


def test_bad_settings_are_refused(add, runs, command):
    add("a")
    assert "Name the folder of the runs" in command("report")[2]
    assert "is not a folder" in command("report", f"runs={runs}/b")[2]
    assert "Use one of: none." in command("report", f"runs={runs}", "baseline=rule")[2]
    assert "is a file" in command("report", f"runs={runs}", f"output={runs}/a/test.hyp")[2]


def test_a_run_tuned_for_chrf_is_shown_beside_one_from_before_chrfpp(add, runs, command):
    path = add("old", noisy(0.2, 1)) / "metrics.json"
    old = {key: value for key, value in json.loads(path.read_text()).items() if "pp" not in key}
    path.write_text(json.dumps(old))
    path = add("new", noisy(0.1, 1), tuning={"metric": "chrf"}) / "manifest.json"
    manifest = json.loads(path.read_text())
    rounds = [{"weights": [], "bleu": 2.0, "length_ratio": 1.0, "chrfpp": 26.54}]
    manifest["record"]["tuning"]["rounds"] = rounds
    path.write_text(json.dumps(manifest))
    status, printed, _ = command("report", f"runs={runs}", "ter=false")
    assert status == 0 and "tuning.metric=chrf" in printed
    assert f"{METRICS['chrfpp'].corpus_score(noisy(0.2, 1), [TRUTH]).score:.2f}" in printed
    (test_set,) = compare(find_runs(runs), None, False, 10)["test_sets"]
    rows = {row[1]: row[3] for row in tables.tuning(test_set).rows}
    assert rows == {"BLEU": "20.00", "chrF++": "26.54"}
