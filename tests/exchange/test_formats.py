"""Seeded properties of other tools' formats: round trips hold, and damage gives our own error."""

import codecs
import gzip
import io
import random
from contextlib import suppress
from math import log

import numpy as np
import pytest

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.exchange.configs import GrammarFile
from hpbgpu.exchange.importing import import_system
from hpbgpu.exchange.moses_config import read_config, read_glue, write_config, write_glue
from hpbgpu.exchange.moses_rules import read_rule_table, write_rule_table
from hpbgpu.exchange.named_rules import Lexicon, read_grammar
from hpbgpu.formats.arpa import read_arpa, write_arpa
from hpbgpu.formats.nbest import nbest_line
from hpbgpu.lm.compiling import compile_table
from hpbgpu.text.escapes import escape, unescape
from hpbgpu.text.vocabulary import Vocabulary
from hpbgpu.translation.assembly import build_system
from tests.support.in_memory import score_sentences
from tests.support.peer_systems import ARPA, SYSTEMS, write_system

SEEDS = range(20)
PLAIN = [
    "a",
    "b",
    "c",
    "ü",
    "日本",
    "%s",
    "{}",
    "\\",
    "1",
    "-0.5",
    "#",
    "=",
    "&amp;",
    "a\u00a0b",
    "'",
]
AWKWARD = [*PLAIN, "|||", "|", "[X]", "[X][X]", "[X,1]", "<s>", "</s>", "<unk>"]


def written(writer, *arguments):
    stream = io.StringIO()
    writer(stream, *arguments)
    return stream.getvalue()


def saved(folder, text):
    (folder / "file").write_bytes(text.encode())
    return folder / "file"


def random_ngrams(chance):
    """{words: (log10 p, back-off)}, escaped and pruned at random."""
    words = [escape(word) for word in chance.sample(AWKWARD, 4)]
    listed = {(word,) for word in [*words, "<s>", "</s>", *["<unk>"] * chance.randrange(2)]}
    order = chance.randint(1, 4)
    for _ in range(12):
        text = ("<s>", *chance.choices(words, k=chance.randrange(5)), "</s>")
        spans = [(i, i + n) for n in range(2, order + 1) for i in range(len(text) - n + 1)]
        listed |= {text[start:end] for start, end in spans if chance.random() < 0.7}
    order = max(map(len, listed))
    return {
        ngram: (-chance.randrange(1, 300) / 100, -chance.randrange(9) / 10 * (len(ngram) < order))
        for ngram in sorted(listed)
    }


def arpa_text(ngrams, chance):
    """As some tool might write it."""
    gap, blank, pad = chance.choice("\t "), chance.choice(["", "\n"]), chance.choice(["", "    "])
    orders = range(1, max(map(len, ngrams)) + 1 + chance.randrange(2))  # the top may be empty
    sections = [[ngram for ngram in ngrams if len(ngram) == order] for order in orders]
    text = chance.choice(["", "\n", "Made by some tool\n"]) + "\\data\\\n"
    text += "".join(f"ngram {pad}{n}={pad}{len(own)}\n" for n, own in enumerate(sections, 1))
    for order, own in enumerate(sections, 1):
        text += f"{blank}\\{order}-grams:\n"
        for ngram in chance.sample(own, len(own)):
            log_prob, backoff = ngrams[ngram]
            text += f"{log_prob}{gap}{' '.join(ngram)}" + f"{gap}{backoff}" * bool(backoff) + "\n"
    return text + chance.choice([f"{blank}\\end\\\n", "\\end\\"])


def backed_off(ngrams, ngram):
    if ngram in ngrams or len(ngram) == 1:
        return ngrams.get(ngram, (-100,))[0]
    return ngrams.get(ngram[:-1], (0, 0))[1] + backed_off(ngrams, ngram[1:])


@pytest.mark.parametrize("seed", range(40))
def test_arpa_files_score_as_listed_before_and_after_a_round_trip(tmp_path, seed):
    chance = random.Random(seed)
    ngrams = random_ngrams(chance)
    known = [unescape(word) for word, *rest in ngrams if not rest and word[0] != "<"]
    texts = [chance.choices([*known * 3, "new"], k=chance.randrange(7)) for _ in range(20)]
    expected = []
    for text in texts:
        marked = ("<s>", *("<unk>" if word == "new" else escape(word) for word in text), "</s>")
        expected.append(sum(backed_off(ngrams, marked[:n]) for n in range(2, len(marked) + 1)))

    text = arpa_text(ngrams, chance)
    for _ in range(2):
        words, model = read_arpa(saved(tmp_path, text), unescape)
        found = score_sentences(compile_table(model), words.encode(texts)) / log(10)
        assert found == pytest.approx(expected, abs=1e-3)
        text = written(write_arpa, words, model, escape)
    header, *sections, end = text.split("\n\n")
    assert end == "\\end\\\n" and "\t<unk>" in sections[0]
    assert header.split("\n")[1:] == [
        f"ngram {order}={len(own.splitlines()) - 1}" for order, own in enumerate(sections, 1)
    ]


def test_an_arpa_file_cut_anywhere_is_refused_or_whole(tmp_path):
    whole = read_arpa(saved(tmp_path, ARPA))[1].log_prob
    for length in range(len(ARPA)):
        with suppress(HpbgpuError):
            found = read_arpa(saved(tmp_path, ARPA[:length]))[1].log_prob
            assert np.array_equal(found, whole), length


def test_a_stray_byte_order_mark_is_a_word_of_its_own(tmp_path):
    """Models of joined Windows files have them."""
    words, model = read_arpa(saved(tmp_path, "\ufeff" + ARPA.replace("of", "\ufeff")))
    found = score_sentences(compile_table(model), words.encode([["B", "\ufeff", "A"]]))
    assert found == pytest.approx([-log(10)], abs=1e-4)


def random_rule(chance, words):
    """Two sides, where the gaps are 1 and 2, and the links in target order."""
    gaps = [1, 2][: chance.randrange(3)]
    source = chance.choices(words, k=chance.randrange(2))
    for gap in gaps:
        source += [gap, *chance.choices(words, k=chance.randint(gap < len(gaps), 2))]
    source += chance.choices(words, k=len(source) == len(gaps))
    target = gaps + chance.choices(words, k=chance.randrange(4))
    chance.shuffle(target)
    links = [
        (i, j)
        for j, e in enumerate(target)
        for i, f in enumerate(source)
        if (e == f if e in gaps or f in gaps else chance.random() < 0.4)
    ]
    return source, target, links


@pytest.mark.parametrize("seed", SEEDS)
def test_moses_rules_round_trip(tmp_path, seed):
    chance, lines = random.Random(seed), []
    for _ in range(chance.randint(1, 30)):
        *sides, links = random_rule(chance, AWKWARD)
        columns = [
            *([*("[X][X]" if s in (1, 2) else escape(s) for s in side), "[X]"] for side in sides),
            [str(chance.randint(1, 99) / 10) for _ in range(3)],
            [f"{i}-{j}" for i, j in links],
        ]
        lines.append(columns)
    endings = ["", " |||", " ||| 3 2 1 ||| |||"]
    text = "".join(" ||| ".join(map(" ".join, c)) + chance.choice(endings) + "\n" for c in lines)
    words = Vocabulary(), Vocabulary()
    table = read_rule_table(saved(tmp_path, text), 3, *words)
    again = written(write_rule_table, table, words, np.arange(len(lines)), table.scores.__getitem__)
    found = [[column.split(" ") for column in line.split("|||")[:4]] for line in again.splitlines()]
    found = [[list(filter(None, column)) for column in columns] for columns in found]
    for columns in found:
        columns[2] = [str(round(float(score), 4)) for score in columns[2]]
    assert sorted(found) == sorted(lines)


@pytest.mark.parametrize("seed", SEEDS)
def test_named_rules_are_read_as_written(tmp_path, seed):
    chance, text, expected = random.Random(seed), "", []
    for _ in range(chance.randint(1, 30)):
        source, target, links = random_rule(chance, PLAIN)
        unnamed = [chance.randint(-9, 9) for _ in range(chance.randrange(3))]
        named = {name: chance.randint(-9, 9) / 4 for name in chance.sample(["F", "a:b", "%"], 2)}
        columns = [
            ["[X]"],
            [chance.choice([f"[X,{s}]", "[X]"]) if s in (1, 2) else s for s in source],
            [chance.choice([f"[X,{s}]", f"[{s}]"]) if s in (1, 2) else s for s in target],
            [*map(str, unnamed), *(f"{name}={value}" for name, value in named.items())],
            [f"{i}-{j}" for i, j in links if source[i] not in (1, 2) or chance.randrange(2)],
        ]
        text += " ||| ".join(map(" ".join, columns)) + "\n" * chance.randint(1, 2)
        sides = [["" if s in (1, 2) else s for s in side] for side in (source, target)]
        expected.append((*sides, links, named | {f"tm{n}": -v for n, v in enumerate(unnamed)}))

    lexicon = Lexicon(Vocabulary(), Vocabulary(), Vocabulary())
    [(listing, values)] = read_grammar(GrammarFile(saved(tmp_path, text), "tm", -1), "X", lexicon)
    assert expected == [
        (
            [lexicon.source.words[word] for word in listing.source.row(rule)],
            [lexicon.target.words[word] for word in listing.target.row(rule)],
            list(map(tuple, listing.links.row(rule).tolist())),
            {lexicon.names.words[n]: v for r, n, v in zip(*values, strict=True) if r == rule},
        )
        for rule in range(listing.source.rows)
    ]


@pytest.mark.parametrize("seed", SEEDS)
def test_moses_configs_and_glue_round_trip(tmp_path, seed):
    chance = random.Random(seed)
    glue = {event: chance.uniform(-5, 5) for event in ("open", "glue", "close")}
    assert read_glue(saved(tmp_path, written(write_glue, glue))) == pytest.approx(glue, abs=1e-6)
    weights = {
        f"F{n}": [chance.gauss(0, 9) for _ in range(n)] for n in range(1, chance.randint(2, 5))
    }
    spans = [chance.randrange(1000) for _ in range(2)]
    sections = {
        "max-chart-span": spans,
        "feature": [f"Kind name={name} path=a=b" for name in weights],
        "weight": [f"{name}= {' '.join(map(str, own))}" for name, own in weights.items()],
    }
    config = read_config(saved(tmp_path, written(write_config, ["[weight]"], sections)))
    assert {feature.name: feature.weights for feature in config.features} == weights
    assert config.numbers("max-chart-span") == spans and config.features[0].options["path"] == "a=b"


@pytest.mark.parametrize("seed", SEEDS)
def test_an_nbest_line_has_four_columns_whatever_its_words(seed):
    chance = random.Random(seed)
    text = " ".join(chance.choices([*AWKWARD, "||||", "|||||"], k=chance.randrange(9)))
    values = [chance.gauss(0, 100) for _ in range(3)]
    number, said, features, total = nbest_line(seed, text, {"F": values[:2]}, values[2]).split(
        "|||"
    )
    name, *numbers = features.split()
    assert (int(number), said[1:-1].replace("&#124;", "|"), name) == (seed, text, "F=")
    assert list(map(float, [*numbers, total])) == pytest.approx(values, abs=1e-5)


FILES = [(tool, name) for tool, files in SYSTEMS.items() for name in files]
SAVINGS = {
    "Windows": lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
    "UTF-16": lambda text: text.encode("utf-16"),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "padded": lambda text: (" " + text.replace(" ", "  ").replace("\n", " \t\n\n ")).encode(),
    "tabs": lambda text: text.replace(" ", "\t").rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


def contents(model):
    return {name: part.digest() for name, part in model.parts.items()}, model.features, model.search


@pytest.mark.parametrize("tool", SYSTEMS)
@pytest.mark.parametrize("saving", SAVINGS)
def test_however_the_files_were_saved_the_model_is_the_same(tmp_path, tool, saving):
    ini = write_system(tmp_path, SYSTEMS[tool])
    clean = contents(import_system(ini))
    for name, text in SYSTEMS[tool].items():
        (tmp_path / name).write_bytes(SAVINGS[saving](text))
    assert contents(import_system(ini)) == clean


JUNK = [
    *"||| [X] [X][X] [X,1] [X,9] [0] [2] [S] [] {} { %s = # - -n".split(),  # noqa: SIM905
    *["-path", "-owner", "²", "٣", "0", "-1", "0-0", "9-9"],
    *"nan inf -inf 1e999 1e38 -1e38 1e-999 F=1e38 \\data\\ \\end\\ \\3-grams: <s> </s>".split(),  # noqa: SIM905
    *["", "\n", "\0", "\x85", "\u00a0", "9" * 5000, "ngram 1=" + "9" * 5000, "\\99-grams:"],
]


def damaged(chance, text):
    kind, data = chance.randrange(8), text.encode()
    at = chance.randrange(len(data))
    if kind == 0:
        return data[:at]
    if kind == 1:
        return data[:at] + chance.randbytes(chance.randint(1, 3)) + data[at + 1 :]
    if kind == 2:
        return gzip.compress(data)[:at]
    separator = "\n" if kind == 3 else chance.choice(["=", " ", " ", " ", "\t"])
    pieces = text.split(separator)
    at = chance.randrange(len(pieces))
    new = chance.choice([JUNK, JUNK, pieces])
    pieces[at : at + chance.randrange(2)] = chance.choices(new, k=chance.randrange(3))
    return separator.join(pieces).encode()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("tool", "name"), FILES)
def test_damage_gives_our_error_or_a_sound_model(tmp_path, tool, name, trials=80):
    chance, refused = random.Random(f"{tool} {name}"), 0
    ini = write_system(tmp_path, SYSTEMS[tool])
    for _ in range(trials):
        (tmp_path / name).write_bytes(damaged(chance, SYSTEMS[tool][name]))
        try:
            model = import_system(ini)
        except HpbgpuError as error:
            assert str(tmp_path) in str(error) and len(str(error)) < 1000
            refused += 1
        else:
            build_system(model, check=True)
    assert refused > trials / 4
