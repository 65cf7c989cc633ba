"""Splitting rare source words, and aligning on stems."""

import numpy as np
import pytest

import hpbgpu
from hpbgpu.align.stems import stemmed
from hpbgpu.core.streaming.workspace import IN_MEMORY
from hpbgpu.corpus.preparing import load_data
from hpbgpu.corpus.splitting import with_split_source
from hpbgpu.settings.commands import DataSettings, TrainSettings
from hpbgpu.text.subwords import Splitter
from hpbgpu.text.vocabulary import Vocabulary

COUNTS = {"Arbeit": 9, "Zeit": 30, "Aktion": 8, "Plan": 20, "Akt": 50, "Ion": 50, "pervers": 5}
COUNTS |= {"klein": 9, "kleine": 9, "kleinen": 9, "kleines": 9, "schön": 9, "schönen": 4}
COUNTS |= {"schönes": 2, "Zeiten": 3, "Aktions": 1, "Plans": 1, "Arbeite": 1, "hohes": 1}
COUNTS |= {"北京": 20, "大学": 30, "大": 50, "学": 40, "生": 10, "1234": 9, "5678": 9}
COUNTS |= {"freundlichen": 2, "पुस्तक": 5, "प्रेमी": 5}


@pytest.mark.parametrize(
    ("word", "pieces"),
    [
        ("Arbeitszeit", "Arbeit Zeit"),  # a linking letter goes, and pieces take their usual case
        ("Zeit-Plan", "Zeit Plan"),
        ("Planaktion", "Plan Aktion"),  # Koehn and Knight's trap: not Akt and Ion
        ("freundliches", "freundlichen"),
        ("北京大学生", "北京 大学 生"),
        ("पुस्तकप्रेमी", "पुस्तक प्रेमी"),
    ],
)
def test_a_word_is_read_as_known_ones(word, pieces):
    assert Splitter(COUNTS, inflect=True).pieces(word) == tuple(pieces.split())


@pytest.mark.parametrize(
    "word",
    ["Pervez", "12345678", "Zeit@Plan", "Plan.Zeit", "北京赣", "-", "--", "Zeit" * 20, "Plane"],
)
def test_names_numbers_and_addresses_stay_whole(word):
    assert Splitter(COUNTS, inflect=True).pieces(word) == (word,)


def test_training_words_keep_their_own_endings():
    assert Splitter(COUNTS, inflect=False).pieces("freundliches") == ("freundliches",)


@pytest.fixture
def files(tmp_path):
    rows = [("hunde", "dogs", "0-0"), ("schlitten", "sled", "0-0"), ("fahren", "go", "0-0")] * 4
    rows += [("da hundeschlitten fahren", "go sleds there Hundefahren", "0-2 1-1 2-0")]
    for ending, column in zip(("de", "en", "align"), zip(*rows, strict=True), strict=True):
        (tmp_path / f"t.{ending}").write_text("\n".join(column) + "\n")
    prefix = str(tmp_path / "t")
    return {"train": prefix, "source": "de", "target": "en", "alignment": f"{prefix}.align"}


def split_data(files):
    settings = TrainSettings(data=DataSettings(**files), text="tokenized", tuner="none")
    return with_split_source(load_data(settings), IN_MEMORY)


def test_each_piece_gets_its_words_links(files):
    data = split_data(files)
    words = [data.source_words.words[word] for word in data.source.row(12)]
    assert words == ["da", "hunde", "schlitten", "fahren"]
    assert sorted(data.links.row(12).tolist()) == [[0, 2], [1, 1], [2, 1], [3, 0]]
    assert "hundeschlitten" not in data.source_words.ids


def test_a_sentence_that_would_outgrow_the_aligner_stays_whole(files, monkeypatch):
    monkeypatch.setattr("hpbgpu.corpus.splitting.LONGEST_SENTENCE", 3)
    data = split_data(files)
    assert data.source_words.words[data.source.row(12)[1]] == "hundeschlitten"
    assert sorted(data.links.row(12).tolist()) == [[0, 2], [1, 1], [2, 0]]


@pytest.mark.parametrize("text", ["tokenized", "raw"])
def test_a_saved_model_translates_an_unknown_compound(files, tmp_path, command, text):
    folder = tmp_path / "model"
    hpbgpu.train(model=folder, data=files, text=text, tuner="none", preset="none", extras="split")
    translator = hpbgpu.Translator.load(folder)
    [[best]] = translator.nbest(["Quux schlittenhunde"], 1, links="words")
    assert sorted(best.text.split()) == ["Quux", "dogs", "sled"]
    linked = {best.target[j]: best.source[i] for i, j in best.links}
    assert linked == {"Quux": "Quux", "dogs": "schlittenhunde", "sled": "schlittenhunde"}
    assert translator.translate(["Hundefahren"]) == ["Hundefahren"]  # the target text has it
    status, _, log = command("export", f"model={folder}", f"output={tmp_path / 'moses'}")
    assert status == 0 and "rare words are split" in log


def test_forms_of_a_word_share_a_stem_and_numbers_do_not():
    words = Vocabulary()
    text = words.encode([["Kinder", "kindern", "kind"], ["1234567", "1234568"]], grow=True)
    stems = stemmed(text, words, IN_MEMORY)
    assert stems.values[0] == stems.values[1] and len(np.unique(stems.values)) == 4
    assert np.array_equal(stems.offsets, text.offsets)
