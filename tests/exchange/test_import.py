"""Imported systems give their tools' scores: worked out by hand, and as the tools printed them."""

from math import inf, log

import pytest

from hpbgpu import Translator
from tests.support.peer_systems import ARPA, CDEC, JOSHUA, MOSES, SYSTEMS, write_system

WORD = 1 / log(10)


@pytest.fixture
def imported(command, tmp_path):
    """imported(config, …) gives the translator and what the command said."""

    def run(ini, *settings, **search):
        status, output, errors = command("import", f"ini={ini}", f"model={tmp_path}/m", *settings)
        assert (status, output) == (0, ""), errors
        return Translator.load(tmp_path / "m", device="cpu", threads=1, search=search), errors

    return run


def best(translator, line):
    return translator.nbest([line], 1)[0][0]


def values(hypothesis):
    return {name: own for name, [own] in hypothesis.features.items()}


def test_moses_total(imported, tmp_path):
    found = best(imported(write_system(tmp_path / "s", MOSES))[0], "a de b")
    rules = 2 * log(0.5) + 2 * (log(0.25) + log(0.5))
    assert found.text == "B of A"
    assert found.total == pytest.approx(rules - 0.5 * log(10) + 0.25 * 5 + 0.125 * 6 - 1, abs=1e-4)


def test_moses_escapes_and_the_floor_under_zero(imported, tmp_path):
    translator, _ = imported(write_system(tmp_path / "s", MOSES))
    for line in ("[x]", "&#91;x&#93;"):
        assert best(translator, line).text == "<s> &"
        assert best(translator, line).features["Rules"] == [0, -100]


def test_moses_span_follows_the_order_of_the_tables(imported, tmp_path):
    glue = "PhraseDictionaryMemory name=Glue num-features=1 path=glue\n"
    edits = [(glue, ""), ("PhrasePenalty\n", "PhrasePenalty\n" + glue), ("7\n1000", "1000\n2")]
    ini = write_system(tmp_path / "s", MOSES, *(("moses.ini", *edit) for edit in edits))
    assert imported(ini)[0].translate(["a de b"]) == ["A de B"]


@pytest.mark.parametrize(
    ("tool", "text", "name"),
    [
        ("moses", "LM0= 1.5  # retuned", "LM0"),
        ("joshua", "lm_0 3", "lm_0"),
        ("cdec", None, "LanguageModel"),
    ],
)
def test_a_file_of_weights_wins(imported, tmp_path, tool, text, name):
    ini = write_system(tmp_path / "s", SYSTEMS[tool])
    before = best(imported(ini)[0], "a de b")
    (tmp_path / "w").write_text(text or CDEC["weights"].replace("Model 2", "Model=3"))
    after = best(imported(ini, f"weights={tmp_path}/w")[0], "a de b")
    assert after.total - before.total == pytest.approx(before.features[name][0], abs=1e-4)


def test_cdec_values(imported, tmp_path):
    translator, _ = imported(write_system(tmp_path / "s", CDEC), beam=1000, focus=0)
    found = best(translator, "a de b")
    table = {"F": 1.5, "G": 2, "PhraseModel_0": 3, "PhraseModel_1": 4}
    own = {"LanguageModel": -1, "WordPenalty": -3 * WORD, "Glue": 0, "PassThrough": 0}
    assert found.text == "B of A"
    assert values(found) == pytest.approx(table | own, abs=1e-4)
    assert found.total == pytest.approx(-2 + 3 * WORD - 1.5 + 0.5 - 0.5, abs=1e-4)
    # Every word may pass through, even one that has a rule.
    copies = {h.text: values(h) for h in translator.nbest(["a b"], 9)[0]}
    assert copies.keys() == {"A B", "a B", "A b", "a b"}
    assert (copies["a b"]["PassThrough"], copies["a b"]["Glue"]) == (2, 1)


def test_cdec_counts_over_rules_copies_and_glue(imported, tmp_path):
    features = "feature_function=ArityPenalty\nfeature_function=SourceWordPenalty"
    edits = ("cdec.ini", "", features), ("weights", "", "LanguageModel_OOV -0.5")
    translator, errors = imported(write_system(tmp_path / "s", CDEC, *edits))
    found = best(translator, "a de b c of zzz")
    assert found.text == "B of A C C of zzz"
    # Five rules have no gap; the first block's glue has one; "de" and three more glues have two.
    expected = {"Arity_0": 5, "Arity_1": 1, "Arity_2": 4, "SourceWordPenalty": -6 * WORD}
    expected |= {"LanguageModel_OOV": 3, "PassThrough": 2, "Glue": 3}
    assert {name: values(found)[name] for name in expected} == pytest.approx(expected, abs=1e-4)
    assert "have no weight, so they weigh 0: Arity_0, Arity_1, Arity_2, SourceW" in errors


def test_cdec_without_pass_through_copies_only_as_a_last_resort(imported, tmp_path):
    edits = ("cdec.ini", "add_pass_through_rules=true\n", ""), ("weights", "G 0.25", "G -20")
    translator, _ = imported(write_system(tmp_path / "s", CDEC, *edits))
    assert translator.translate(["a de b", "a zzz"]) == ["B of A", "A zzz"]


def test_several_grammars_and_many_sparse_features(imported, tmp_path):
    rules = "\n".join(f"[X] ||| w{n} ||| W{n} ||| F=1 S{n}=2" for n in range(200))
    weights = "\n".join(f"S{n} {n / 100}" for n in range(200))
    edits = ("more", "", rules), ("cdec.ini", "", "grammar=more"), ("weights", "", weights)
    translator, errors = imported(write_system(tmp_path / "s", CDEC, *edits))
    found = [own[0] for own in translator.nbest([f"w{n}" for n in range(200)], 1)]
    gains = [own.total - found[0].total for own in found]
    assert gains == pytest.approx([n / 50 for n in range(200)], abs=1e-4)
    assert "140 rarest" in errors and "warning" not in errors
    assert translator.translate(["a de b"]) == ["B of A"]


@pytest.mark.parametrize(
    "edits",
    [
        [],
        [("tm = thrax -owner glue -maxspan -1 -path glue\n", "")],
        [("-owner pt -maxspan 12 -path", "pt 12"), ("top_n", "Top-N")],
        [(JOSHUA["joshua.config"].split("\n")[0], "lm = kenlm 2 false false 100 lm.arpa")],
    ],
    ids=["usual", "own glue", "old tm", "old lm"],
)
def test_joshua_values(imported, tmp_path, edits):
    ini = write_system(tmp_path / "s", JOSHUA, *(("joshua.config", *edit) for edit in edits))
    found = best(imported(ini)[0], "a de b")
    # Unnamed values are costs, and the sentence marks count as words.
    table = {"tm_pt_0": -1.5, "tm_pt_1": -4, "Named": 4, "tm_glue_0": 1}
    own = {"lm_0": -1, "WordPenalty": -5 * WORD, "OOVPenalty": 0}
    assert values(found) == pytest.approx(table | own, abs=1e-4)
    assert found.total == pytest.approx(-2 - 1.5 - 2 + 1 - 3 + 5 * WORD, abs=1e-4)


def test_joshua_escapes(imported, tmp_path):
    edits = (
        ("grammar", "a ||| A", "-lsb- ||| -pipe-"),
        ("lm.arpa", ARPA, ARPA.replace("A", "-pipe-")),
    )
    translator, _ = imported(write_system(tmp_path / "s", JOSHUA, *edits))
    for line in ("[ de b", "-lsb- de b"):
        found = best(translator, line)
        assert found.text == "B of |" and values(found)["lm_0"] == pytest.approx(-1, abs=1e-4)


def test_joshua_counts(imported, tmp_path):
    more = (
        "feature-function = PhrasePenalty\nlm_7 0.5\n"
        "feature-function = ArityPhrasePenalty -owner glue -min-arity 2 -max-arity 2"
    )
    edits = ("joshua.config", "", more), ("joshua.config", "-lm_file", "-oov_feature -lm_file")
    translator, errors = imported(write_system(tmp_path / "s", JOSHUA, *edits))
    found = values(best(translator, "a de b of zzz"))
    expected = {"PhrasePenalty": 3, "ArityPenalty": 3, "lm_0_oov": 1, "OOVPenalty": -200}
    assert {name: found[name] for name in expected} == expected
    assert "their weights are unused: lm_7." in errors


INI, CONFIG = "moses.ini", "joshua.config"
REFUSALS = [
    ("moses", (INI, "3\n", "0\n"), 13, "Set [search-algorithm] to 3"),
    ("moses", (INI, "3\n", "7\n"), 2, "[search-algorithm] 7 can't be imported"),
    ("moses", (INI, "", "[mark-unknown]"), 22, "[mark-unknown]"),
    ("moses", (INI, "[feature]", "[features]"), None, "no [feature] section"),
    (
        "moses",
        (INI, "PhrasePenalty\n", "PhrasePenalty\nPhraseOrientationFeature\nOpSequenceModel\n"),
        12,
        "PhraseOrientationFeature, the feature OpSequenceModel (line 13) can't be imported",
    ),
    ("moses", (INI, "Memory name=Rules", "OnDisk name=Rules"), 12, "PhraseDictionaryOnDisk"),
    ("moses", (INI, "output-factor=0", "output-factor=0,1"), 12, "output-factor=0,1"),
    ("moses", (INI, "order=2", "oov-feature=1"), 14, "oov-feature=1"),
    ("moses", (INI, "", "[drop-unknown]\n1"), 23, "[drop-unknown]"),
    ("moses", (INI, "name=Glue", "name=Rules"), 13, "second feature is called 'Rules'"),
    ("moses", (INI, "Rules= 1 2", "Rules= 1"), 12, "needs 2 weights and has 1"),
    ("moses", (INI, "LM0= 0.5", "LM0= 0,5"), 17, "'0,5' stands where a number should"),
    ("moses", (INI, "LM0= 0.5", "LM0= 1e300"), 17, "of a size up to"),
    ("moses", (INI, "LM0= 0.5", "LM1= 0.5"), 17, "'LM1' is not a feature"),
    ("moses", (INI, "path=rules", "path=gone"), 12, "there is no file"),
    ("moses", (INI, "path=rules", "path=."), 12, "not a binary or packed table"),
    ("moses", (INI, " path=rules", ""), 12, "has no path="),
    ("moses", (INI, "path=glue", "path=rules"), None, "one rule table and one glue grammar"),
    ("moses", ("glue", "", "<s> [X][X] [X] ||| <s> [X][X] [S] ||| 1"), 4, "three usual glue"),
    ("moses", ("glue", MOSES["glue"].splitlines()[1], ""), None, "lacks one of"),
    ("moses", ("rules", "", "a ||| A ||| 1 1"), 5, "ends in 'a', not [X]"),
    ("moses", ("rules", "", "[X][NP] a [X] ||| [X][NP] [X] ||| 1 1 ||| 0-0"), 5, "'[X][NP]'"),
    ("moses", ("rules", "", "a [X] ||| A [X] ||| 1"), 5, "the config's 2 scores"),
    ("moses", ("rules", "", "a [X] ||| A [X] ||| 1 -2"), 5, "'-2' is negative"),
    ("moses", ("rules", "", "a [X] ||| A [X] ||| 1 1 ||| 0-1"), 5, "'0-1' is not a link inside"),
    ("moses", ("rules", "", "a [X][X] [X] ||| [X][X] [X] ||| 1 1"), 5, "exactly one link"),
    ("moses", ("rules", "", "a [X][X] [X] ||| A [X][X] [X] ||| 1 1 ||| 0-1 1-0"), 5, "with a word"),
    ("moses", ("rules", MOSES["rules"], "\n"), None, "holds no rules"),
    ("moses", ("lm.arpa", "-0.4\tA </s>\n", ""), None, "seems cut off"),
    ("cdec", ("cdec.ini", "=scfg", "=pb"), 1, "formalism 'pb'"),
    (
        "cdec",
        ("cdec.ini", "", "feature_function=RuleShape\nfeature_function2=NgramFeatures"),
        7,
        "RuleShape, the option feature_function2=NgramFeatures (line 8) can't be imported",
    ),
    ("cdec", ("cdec.ini", "Model lm", "Model -m classes lm"), 6, "KLanguageModel -m"),
    ("cdec", ("cdec.ini", "", "feature_function=KLanguageModel lm.arpa"), 7, "a second language"),
    ("cdec", ("cdec.ini", "grammar=grammar\n", ""), None, "names no grammar"),
    ("cdec", ("weights", CDEC["weights"], ""), None, "holds no weights"),
    ("cdec", ("weights", "", "Alone"), 10, "'Alone' is not a weight"),
    ("cdec", ("grammar", "", "[NP] ||| a ||| A"), 5, "makes '[NP]'"),
    ("cdec", ("grammar", "", "[X] ||| a [NP,1] ||| [1]"), 5, "gap '[NP,1]'"),
    ("cdec", ("grammar", "", "a ||| A"), 5, "not a rule"),
    ("cdec", ("grammar", "", "[X] ||| [X,1] ||| [1] A"), 5, "no source word"),
    ("cdec", ("grammar", "", "[X] ||| a [X,1] [X,2] ||| [1] [2]"), 5, "adjacent source gaps"),
    ("cdec", ("grammar", "", "[X] ||| [X] a [X] b [X] ||| [1] [2] [3]"), 5, "more than 2 gaps"),
    ("cdec", ("grammar", "", "[X] ||| [X,2] a [X,1] ||| [1] [2]"), 5, "out of order"),
    ("cdec", ("grammar", "", "[X] ||| [X,1] a [X,2] ||| [1] [1]"), 5, "each source gap once"),
    ("cdec", ("grammar", "", "[X] ||| [X,1] a ||| A"), 5, "different numbers of gaps"),
    ("cdec", ("grammar", "", "[X] ||| a ||| A ||| F=nan"), 5, "'F=nan' is not a value"),
    ("cdec", ("grammar", "", "[X] ||| a ||| " + "A " * 1001), 5, "more than 1000 symbols"),
    (
        "joshua",
        (CONFIG, "", "feature-function = TargetBigram\nlowercase = true"),
        16,
        "TargetBigram, the option lowercase = true (line 17) can't be imported",
    ),
    ("joshua", (CONFIG, "oovs = false", "oovs = true"), 6, "mark_oovs = true"),
    ("joshua", (CONFIG, "thrax -owner pt", "moses -owner pt"), 4, "of the type moses"),
    ("joshua", (CONFIG, "-lm_order 2", "-lm_order 1"), 1, "can't be cut to 1"),
    ("joshua", (CONFIG, " -path grammar", ""), 4, "lacks -path"),
    ("joshua", (CONFIG, "", "tm = thrax -owner b -maxspan 3 -path grammar"), 16, "different spans"),
    ("joshua", ("glue", "", "[GOAL] ||| [GOAL,1] [NP,2] ||| [GOAL,1] [NP,2]"), 4, "usual glue"),
    ("joshua", (CONFIG, JOSHUA[CONFIG], "colour: red"), None, "not a config that can be imported"),
]


@pytest.mark.parametrize(("tool", "edit", "line", "words"), REFUSALS, ids=[r[3] for r in REFUSALS])
def test_refusals_name_the_file_the_line_and_the_cause(command, tmp_path, tool, edit, line, words):
    ini = write_system(tmp_path / "s", SYSTEMS[tool], edit)
    status, _, errors = command("import", f"ini={ini}", f"model={tmp_path}/m")
    assert status == 1 and words in errors
    assert f"error: {ini.parent / edit[0]}{f', line {line}' if line else ''}: " in errors
    assert not (tmp_path / "m").exists()


def test_cdec_gives_cdecs_totals(imported, shared, tmp_path):
    folder, wide = shared / "reference" / "cdec-ja", {"beam": 1000.0, "focus": 0.0}
    (tmp_path / "w").write_text((folder / "weights").read_text() + "\nLanguageModel_OOV 0")
    translator, _ = imported(folder / "cdec.ini", f"weights={tmp_path}/w", pop_limit=10_000, **wide)
    found = translator.nbest((folder / "input.txt").read_text("utf-8").splitlines(), 1)
    printed = (folder / "best.pop1000.txt").read_text("utf-8").splitlines()
    same = 0
    for [ours], line in zip(found, printed, strict=True):
        _, text, features, total = line.split(" ||| ")
        assert ours.total > float(total) - 1e-3
        if ours.total < float(total) + 1e-3:
            theirs = {k: float(v) for k, v in (pair.split("=") for pair in features.split())}
            assert ours.text == text
            assert {k: v for k, v in values(ours).items() if v} == pytest.approx(theirs, abs=1e-3)
            same += 1
    assert same >= 17  # on the others, cdec made a search error


def gold_lists(path, translations):
    """Joshua's lists, as {text: total}. Its file does not say where one ends, so a line goes to
    this sentence or the next by the words that it shares with their translations."""
    lists, bags = [{}], [set(text.split()) for text in translations]
    for line in path.read_text("utf-8").splitlines():
        total, _, text = line.strip('"').partition(" ")
        words, here = set(text.split()), len(lists) - 1
        likeness = [len(words & bag) / len(words | bag) for bag in bags[here : here + 2]]
        ended = len(lists[-1]) == 10 or float(total) > min(lists[-1].values(), default=inf)
        if ended or (lists[-1] and likeness[-1] > likeness[0] + 0.2):
            lists.append({})
        lists[-1][text] = float(total)
    assert len(lists) == len(translations)
    return lists


def test_joshua_scores_at_least_its_gold_best(imported, shared):
    folder = shared / "reference" / "joshua-bn"
    translator, _ = imported(folder / "joshua.config")
    found = translator.nbest((folder / "input.bn").read_text("utf-8").splitlines(), 10)
    gold = gold_lists(folder / "output.gold", [own[0].text for own in found])
    pairs = list(zip(found, gold, strict=True))
    assert sum(ours[0].total > max(theirs.values()) - 0.01 for ours, theirs in pairs) >= 95
    # The file has no derivations. Joshua's narrow search sometimes found a worse one for the same
    # words, and never a better one.
    gains = [h.total - theirs[h.text] for ours, theirs in pairs for h in ours if h.text in theirs]
    assert sum(abs(gain) < 0.01 for gain in gains) > 0.8 * len(gains) > 200
    assert min(gains) > -0.01
