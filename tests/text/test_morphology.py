"""Affixes and transliteration, on a generated language whose morphs and spellings are known."""

import itertools
import math
import random
from collections import Counter

import numpy as np
import pytest

import hpbgpu
from hpbgpu.align.links import Bitext
from hpbgpu.core.arrays import Ragged
from hpbgpu.core.streaming.workspace import IN_MEMORY
from hpbgpu.corpus.preparing import load_data
from hpbgpu.corpus.splitting import with_split_source
from hpbgpu.corpus.unknown_words import _have_rules, _isolated
from hpbgpu.settings.commands import DataSettings, TrainSettings
from hpbgpu.text.morphology.letters import LetterModel, code_points
from hpbgpu.text.morphology.mining import mine
from hpbgpu.text.morphology.segmentation import learn_lexicon

PREFIXES = {"": "", "wu": "and", "bi": "with", "lo": "for"}
SUFFIXES = {"": "", "ka": "here", "mes": "there", "tir": "too", "nud": "only"}
SOUNDS = dict(zip("abdegiklmnoprstuwz", "абдегиклмнопрстувз", strict=True)) | {"sh": "ш"}
RANDOM = random.Random(1)


def invented(count, consonants, vowels, syllables):
    every = itertools.product(*[consonants, vowels] * syllables)
    return RANDOM.sample(list(map("".join, every)), count)


STEMS = dict(
    zip(invented(200, "dgprsz", "aeiou", 3), invented(200, "cfhjvy", "aeo", 3), strict=True)
)
NAMES = invented(420, ["sh", *"bdklmnrt"], "aeiou", 3)
NAMES, NEW_NAMES = NAMES[:400], NAMES[400:]
FORMS = list(itertools.product(PREFIXES, STEMS, SUFFIXES))
RANDOM.shuffle(FORMS)
SEEN, UNSEEN = FORMS[:2000], [form for form in FORMS[2000:] if form[0] and form[2]][:50]


def cyrillic(text):
    return text.replace("sh", "ш").translate({ord(k): v for k, v in SOUNDS.items() if k != "sh"})


def meaning(form):
    return " ".join(filter(None, [PREFIXES[form[0]], STEMS[form[1]], SUFFIXES[form[2]]]))


def write_corpus(folder, spelt, name):
    rows = []
    for number, forms in enumerate(zip(SEEN[::2], SEEN[1::2], strict=True)):
        who = [name(NAMES[number])] if number < len(NAMES) else []
        source = ["wuzezezeka", *map("".join, forms), *who]
        rows.append((spelt(" ".join(source)), " ".join(["say", *map(meaning, forms), *who])))
    for code, lines in zip(("xx", "en"), zip(*rows, strict=True), strict=True):
        (folder / f"t.{code}").write_text("\n".join(lines) + "\n", "utf-8")
    return {"train": str(folder / "t"), "source": "xx", "target": "en"}


def trained(folder, spelt, name, text):
    settings = {"text": text, "tuner": "none", "preset": "none", "reordering": "none"}
    settings |= {"extras": "split", "align.samplers": 1, "grammar.max_span": 3, "device": "cpu"}
    hpbgpu.train(model=folder / "model", data=write_corpus(folder, spelt, name), **settings)
    return folder / "model"


@pytest.fixture(scope="module")
def latin(tmp_path_factory):
    return hpbgpu.Translator.load(trained(tmp_path_factory.mktemp("latin"), str, str.title, "raw"))


@pytest.fixture(scope="module")
def foreign(tmp_path_factory):
    return trained(tmp_path_factory.mktemp("cyrillic"), cyrillic, str, "tokenized")


def test_the_lexicon_is_the_generators():
    lexicon = learn_lexicon(list(map("".join, SEEN)))
    assert {"", *lexicon.prefixes} == set(PREFIXES) and {"", *lexicon.suffixes} == set(SUFFIXES)
    # A stem may also be listed with a suffix that it often has, but none is cut short.
    assert len(lexicon.stems.keys() & STEMS.keys()) >= 0.95 * len(STEMS)
    assert all(any(map(found.__contains__, STEMS)) for found in lexicon.stems)


def test_a_letter_model_is_a_distribution_that_prefers_its_words():
    model = LetterModel(code_points(["abba", "abc", "cab"]))
    symbols = np.array([0, *map(ord, "abcz")])  # the end, the letters, and any other
    for history in (0, ord("a"), ord("a") << 21 | ord("b"), ord("z")):
        assert math.fsum(np.exp(model.next_log_probs(np.array(history), symbols))) == pytest.approx(
            1
        )
    seen, other = model.log_probs(code_points(["abc", "cba"]))
    assert seen > other


def test_mining_finds_the_names_among_translations():
    meanings = invented(1500, ["sh", *"bdklmnrt"], "aeiou", 3)
    others = zip(map(cyrillic, invented(1500, "bdklmnrt", "aeiou", 3)), meanings, strict=True)
    found = mine([*((cyrillic(name), name) for name in NAMES[:200]), *others])
    assert sum(pair < 200 for pair in found) >= 190 and len(found) < 215
    units = Counter(unit for spelling in found.values() for unit in spelling)
    assert units["м", "m"] > 20 and not units["м", "l"]


def test_new_forms_are_translated_through_their_pieces(latin):
    found = latin.translate([f"wuzezezeka {''.join(form)}" for form in UNSEEN])
    right = sum(text == f"say {meaning(form)}" for text, form in zip(found, UNSEEN, strict=True))
    assert right >= 45


def test_frequent_words_and_names_stay_whole_and_links_point_to_the_users_words(latin):
    word, stem = "".join(UNSEEN[0]), UNSEEN[0][1]
    line = f"wuzezezeka {word} Bi{stem}ka Kowalka https://wu{stem}.org/ka"
    [[best]] = latin.nbest([line], 1, links="words")
    assert best.text.split()[-3:] == line.split()[-3:]
    assert (1, best.target.index(STEMS[stem])) in best.links and best.source[1] == word
    assert (3, len(best.target) - 2) in best.links
    [[best]] = latin.nbest([line], 1, links="tokens")
    assert best.source[0] == "wuzezezeka" and any(
        stem in piece != word for piece in best.source[1:3]
    )
    assert STEMS[stem] in latin.translate([word.title()])[0].lower()  # a sentence's first word


def test_a_name_in_another_script_is_transliterated_or_marked(foreign):
    translator = hpbgpu.Translator.load(foreign)
    found = translator.translate(list(map(cyrillic, NEW_NAMES)))
    assert sum(map(str.__eq__, found, NEW_NAMES)) >= 17
    lines = [cyrillic("wumarina"), "марина-19", "щит", "zebra", "猫", "a@марина"]
    assert translator.translate(lines) == ["and marina", "marina-19", "⟪щит⟫", *lines[3:]]


def test_a_name_is_never_respelt_as_a_common_word(foreign):
    assert hpbgpu.Translator.load(foreign).translate(["анд", "Анд"]) == ["and", "And"]


def test_glossaries_corrections_and_explain_take_the_users_words(foreign, command, tmp_path):
    translator, word = hpbgpu.Translator.load(foreign), cyrillic("".join(UNSEEN[1]))
    terms = {word: "whole", "марина": "Mary", "ка": "no affix"}
    other = cyrillic("".join(next(form for form in UNSEEN if form[2] == "ka")))
    whole, name, plain = translator.translate([word, "вумарина", other], glossary=terms)
    assert (whole, name) == ("whole", "and Mary") and "affix" not in plain

    (tmp_path / "in").write_text("марина\n", "utf-8")
    files = f"input={tmp_path / 'in'}", f"output={tmp_path / 'out.html'}"
    assert command("explain", f"model={foreign}", *files)[0] == 0
    assert (tmp_path / "out.html").read_text("utf-8").count("марина") > 1

    translator.learn(["вузезезека марина"], ["say Mary"])
    assert translator.translate([f"марина {word}"])[0].startswith("Mary ")


def test_a_corpus_with_as_many_forms_on_both_sides_is_left_alone(tmp_path):
    files = write_corpus(tmp_path, str, str)
    (tmp_path / "t.en").write_text((tmp_path / "t.xx").read_text().upper())
    data = load_data(TrainSettings(data=DataSettings(**files), text="tokenized", tuner="none"))
    split = with_split_source(data, IN_MEMORY)
    assert set(split.processor.subwords.arrays) == {"words", "counts"}
    assert np.array_equal(split.source.values, data.source.values)


def test_each_linked_word_gets_a_rule_of_its_own():
    source, target = Ragged.from_rows([[4, 5, 6], [4]]), Ragged.from_rows([[4, 5], [4]])
    links = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [0, 0]], np.int32)
    bitext = Bitext(source, target, Ragged.from_lengths(links, [4, 1]))
    assert _have_rules(bitext, 7, IN_MEMORY)[4:].tolist() == [True, False, False]
    links = _isolated(bitext, 7, IN_MEMORY)
    assert [links.row(row).tolist() for row in (0, 1)] == [[[0, 0], [1, 1]], [[0, 0]]]
