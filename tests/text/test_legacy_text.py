"""Raw text as models of formats 1 to 3 process it."""

import random

import pytest

from hpbgpu.core.parts import Part
from hpbgpu.text.legacy.tokenizer import Tokenizer
from hpbgpu.text.processors import load_processor
from hpbgpu.text.tokens import bare
from hpbgpu.text.vocabulary import Vocabulary
from tests.text.test_text_processing import AWKWARD


@pytest.fixture(scope="module")
def english():
    return Tokenizer("en")


def stored(forms, language="en", capitals=True):
    side, words = {"language": language, "segmenter": None, "capitals": capitals}, forms.split()
    arrays = dict.fromkeys(["source_forms", "target_forms"], Vocabulary(words).to_array())
    return load_processor(Part(arrays, {"mode": "raw", "source": side, "target": side}))


@pytest.mark.parametrize(
    ("line", "tokens"),
    [
        ('He said, "it\'s $5,000.50 (or 3%)."', 'He said , "￭ it ￭\'s $￭ 5,000.50 ( or 3 % ) . ￭"'),
        ("Dr. No met No. 5 at 3:30.", "Dr. No met No. 5 at 3:30 ."),
        ("See http://a.example/c?x=1&y=2.", "See http://a.example/c?x=1&y=2 ."),
        ("Mail me@a.example, and/or call", "Mail me@a.example , and ￭/￭ or call"),
        (" ".join(AWKWARD), " ".join(AWKWARD)),
    ],
)
def test_tokens_and_the_way_back(english, line, tokens):
    assert english.tokens(line) == tokens.split()
    assert english.spacing.text(tokens.split()) == line


def test_untidy_text_gives_the_tokens_of_tidy_text(english):
    untidy = "\u200e“It’s  ５\u00a0000 of\u00adten\u200bﬁne…”\x07\x1b[0m \u2028"
    assert english.tokens(untidy) == english.tokens('"It\'s 5 000 often fine..."')


def test_any_word_is_put_together_again(english):
    chance = random.Random(1)
    parts = [
        *"aB1.,'\"()[]-/:%$&@<>|`!?_।",
        "...",
        "DOTMULTI",
        "@-@",
        "क",
        "ि",
        "\u200d",
        "語",
        "😀",
    ]
    for _ in range(3000):
        word = "".join(chance.choices(parts, k=chance.randint(1, 6)))
        tokens = english.tokens(word)
        assert english.spacing.text(tokens) == word
        assert all(map(bare, tokens))


def test_french_keeps_its_spaces():
    text, line = stored("Oui", "fr"), "L'eau ? « Oui », dit-il."
    assert text.target_text(text.target_tokens(line)) == line


def test_case_is_restored():
    text = stored("saw us dog the US Anna iPhone ran Rex")
    tokens = text.source_tokens('"The DOG ran." Anna saw rex. US dog. Zed')
    assert " ".join(tokens) == '"￭ the dog ran . ￭" Anna saw Rex . US dog . Zed'
    for line in ['"The dog ran." The dog saw us!', "iPhone and us", '"The dog?" the dog saw.']:
        assert text.target_text(text.target_tokens(line)) == line
    assert stored("the", capitals=False).target_text(["the", "dog", "."]) == "the dog."
    assert stored("iyi", "tr").target_text(["iyi"]) == "İyi"
