"""Corpora and their links, as people keep them."""

import csv
import io
import random

import numpy as np
import pytest

from hpbgpu.align.link_files import read_links
from hpbgpu.align.links import format_links
from hpbgpu.core.errors import HpbgpuError, InputError
from hpbgpu.corpus.files import read_parallel
from hpbgpu.corpus.preparing import load_data
from hpbgpu.settings.commands import DataSettings, TrainSettings
from tests.support.documents import pairs_in, saved

PAIRS = [("ein hund, ja", 'a "dog"; yes'), ("zwei | drei", "two | three"), ("vier", "four")]


def pairs_of(folder, text, name="c", columns=None, prefix=None):
    (folder / name).write_text(text, "utf-8", newline="")
    found = read_parallel(str(folder / (prefix or name)), "de", "en", "utf-8", columns)
    return list(zip(found.source, found.targets[0], strict=True))


def sheet(rows, **dialect):
    stream = io.StringIO()
    csv.writer(stream, **dialect).writerows(rows)
    return stream.getvalue()


def loaded(folder, source, target, links=None, text="raw", **data):
    for ending, lines in (("de", source), ("en", target), ("align", links or [])):
        (folder / f"c.{ending}").write_text("".join(line + "\n" for line in lines), "utf-8")
    data = {"train": f"{folder}/c", "alignment": links and f"{folder}/c.align", **data}
    settings = DataSettings(source="de", target="en", **data)
    return load_data(TrainSettings(data=settings, text=text, tuner="none"))


@pytest.mark.parametrize("separator", ["\t", " ||| ", "|||", " |||"])
def test_one_file_with_a_separator(tmp_path, separator):
    assert pairs_of(tmp_path, "".join(f"{a}{separator}{b}\n" for a, b in PAIRS)) == PAIRS


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_a_spreadsheet_round_trips(tmp_path, delimiter, quoting):
    chance = random.Random(f"{delimiter}{quoting}")
    words = ["a", "ü", "b,", "c;", '"', '"d"', "'", "|", "=1", "nan", "\\", "x\ny"]
    for _ in range(30):
        pairs = [[" ".join(chance.choices(words, k=3)) for _ in range(2)] for _ in range(8)]
        rows = [["id", "English", "de-DE"], *([n, b, a] for n, (a, b) in enumerate(pairs))]
        found = pairs_of(tmp_path, sheet(rows, delimiter=delimiter, quoting=quoting), "c.csv")
        assert found == [tuple(side.replace("\n", " ") for side in pair) for pair in pairs]


@pytest.mark.parametrize(
    "above",
    [
        "de,en\n",
        "Source text,Translation\n",
        " German , English \n",
        "My corpus,\n,\nde,en\n",
        "My corpus\n\ntext_de,text_en\n",
        "sep=,\nde,en\n",
        "",
    ],
)
def test_headers_are_not_pairs(tmp_path, above):
    assert pairs_of(tmp_path, above + sheet(PAIRS) + ",\n\n", "c.csv", prefix="c") == PAIRS


def test_quotes_in_a_plain_tab_file_are_text(tmp_path):
    pairs = [('"ja', '"yes'), ('nein"', 'no"'), ('"so"', '"so"')]
    assert pairs_of(tmp_path, "".join(f"{a}\t{b}\n" for a, b in pairs)) == pairs
    assert pairs_of(tmp_path, '"ja"\t"yes"\nnein\tno\n') == [('"ja"', '"yes"'), ("nein", "no")]


def test_ambiguous_columns_are_asked_for(tmp_path):
    text = "".join(f"{b}\t{a}\tCC-BY\n" for a, b in PAIRS)
    with pytest.raises(InputError, match=r"line 1: .*ambiguous.*data\.columns=2,3"):
        pairs_of(tmp_path, text)
    assert pairs_of(tmp_path, text, columns="2,1") == PAIRS
    assert pairs_of(tmp_path, "B\tA\tC\n" + text, columns="a,b") == PAIRS
    with pytest.raises(InputError, match="does not fit"):
        pairs_of(tmp_path, text, columns="2,7")
    with pytest.raises(InputError, match="ambiguous"):
        pairs_of(tmp_path, "id,en\n1,a dog\n2,a cat\n")
    with pytest.raises(InputError, match="has no columns"):
        pairs_of(tmp_path, "ein hund\nzwei hunde\n")


def test_a_row_with_a_stray_separator_is_skipped_and_named(tmp_path, caplog):
    found = pairs_of(tmp_path, "a ||| b\n" * 10 + "a ||| b ||| c\n")
    assert found == [("a", "b")] * 10 + [("", "")]
    assert "line 11" in caplog.text


def test_a_damaged_table_gives_pairs_or_our_error(tmp_path):
    chance, refused = random.Random(1), 0
    for _ in range(400):
        text = list(sheet([("de", "en"), *PAIRS], delimiter=chance.choice(",;\t")))
        for _ in range(chance.randint(1, 6)):
            place = chance.randrange(len(text) + 1)
            text[place : place + chance.choice([0, 1, 20])] = chance.choice('",;\t\n\r| ')
        try:
            pairs = pairs_of(tmp_path, "".join(text), "c.csv", chance.choice([None, "1,2"]))
            assert pairs and not any("\n" in side for pair in pairs for side in pair)
        except InputError:
            refused += 1
    assert 0 < refused < 400


def test_unequal_files_are_refused_with_names_and_counts(tmp_path):
    with pytest.raises(HpbgpuError, match=r"c\.de has 3 lines, but .*c\.en has 2"):
        loaded(tmp_path, ["a", "", "b"], ["a", "b"])
    assert loaded(tmp_path, ["a", "b", ""], ["a", "b"]).source.rows == 2
    assert loaded(tmp_path, ["a", "b"], ["a", "b", " "]).source.rows == 2
    with pytest.raises(InputError, match="one side only"):
        loaded(tmp_path, ["a, b"], ["a, b"], train=f"{tmp_path}/c.de")


def test_cleaning_gives_reasons_and_true_lines(tmp_path):
    rows = [("de", "en"), ("a\nb", "a"), ("", "a"), ("a " * 13, "a b"), ("a " * 10, "a"), "ab"]
    (tmp_path / "t.csv").write_text(sheet(rows))
    data = loaded(tmp_path, [], [], train=f"{tmp_path}/t.csv", max_length=12)
    assert data.source.rows == 2
    assert data.skipped == {
        "an empty side": [4],
        "over data.max_length=12 words": [5],
        "one side over data.max_ratio=9 times the other": [6],
    }


def test_tokenized_text_keeps_lopsided_pairs(tmp_path):
    data = loaded(tmp_path, ["a " * 10, "b"], ["a", "b"], ["0-0", ""], "tokenized")
    assert (data.source.rows, data.skipped) == (1, {"no links": [2]})


def test_links_made_before_our_tokenising_are_refused(tmp_path):
    texts = ["a b", "ja, gut"], ["a b", "yes, good"]
    with pytest.raises(InputError, match=r"line 2: .*text=tokenized"):
        loaded(tmp_path, *texts, ["0-0 1-1", "0-0 1-1"])
    assert len(loaded(tmp_path, *texts, ["0-0 1-1", "0-0 1-1 2-2"]).links.values) == 5


def links_of(folder, text, lengths):
    (folder / "links").write_text(text, "utf-8")
    return read_links(folder / "links", np.array(lengths), "corpus")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0-0\n2-0\n", r"line 2: .*swapped"),
        ("1-1\n2-3\n", r"line 2: .*count from 1"),
        ("0-0\n0-9\n", r"line 2: .*these very tokens"),
        ("0-0\n0:1\n", r"line 2: '0:1' is not a link"),
        ("0-0\n", "has 1 lines, but corpus has 2"),
    ],
)
def test_wrong_links_are_explained(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        links_of(tmp_path, text, [[2, 3], [2, 3]])


def test_links_round_trip_and_survive_damage(tmp_path):
    chance, refused = np.random.default_rng(1), 0
    for _ in range(100):
        lengths = chance.integers(1, 12, (6, 2))
        links = [np.argwhere(chance.random(size) < 0.2) for size in lengths]
        text = "".join(format_links(own) + "\n" for own in links)
        for spelled in (text, text.replace(" ", " \u00a0") + "\n\n"):
            found = links_of(tmp_path, spelled, lengths)
            assert [sorted(found.row(n).tolist()) for n in range(6)] == [x.tolist() for x in links]
        place = chance.integers(len(text))
        damaged = text[:place] + chance.choice(["-", "9" * 12, "\n", "x", "7"]) + text[place + 1 :]
        try:
            found = links_of(tmp_path, damaged, lengths)
            assert np.all((found.values >= 0) & (found.values < lengths[found.owners()]))
        except InputError:
            refused += 1
    assert refused > 50


@pytest.mark.parametrize(
    "header",
    ["English,Swahili", "eng,swa", "eng_Latn,swh_Latn", "en-GB,Kiswahili", "English,Our words"],
)
def test_the_header_picks_the_columns_by_any_name(tmp_path, header):
    path = saved(tmp_path, "c.csv", f"{header}\nThe dog sleeps.,Mbwa analala.\n")
    assert pairs_in(path, "sw", "en") == [("Mbwa analala.", "The dog sleeps.")]
    assert pairs_in(path, "eng", "swa") == [("The dog sleeps.", "Mbwa analala.")]


@pytest.mark.parametrize("code", ["fr", "fre", "fr-CA", "fra_Latn"])
def test_any_code_finds_a_file_s_ending(tmp_path, code):
    saved(tmp_path, "c.fra", "oui\n"), saved(tmp_path, "c.en", "yes\n")
    assert pairs_in(tmp_path / "c", code, "eng") == [("oui", "yes")]


@pytest.mark.parametrize("separator", ["\t", ",", ";"])
def test_stray_quotes_swallow_no_lines(tmp_path, separator):
    pairs = [(f"Hund {number}.", f"Dog {number}.") for number in range(20)]
    pairs[3], pairs[9] = ('"Hund 3.', "Dog 3."), ('Hund 9."', "Dog 9.")
    lines = [separator.join(pair) + "\t" * (number == 6) for number, pair in enumerate(pairs)]
    assert pairs_of(tmp_path, "\n".join(lines)) == pairs


def test_a_cell_s_second_line_is_no_row(tmp_path):
    pairs = [("ja, gut", "it is\nabout 1,5"), ("nein", "no")]
    assert pairs_of(tmp_path, sheet(pairs)) == [("ja, gut", "it is about 1,5"), ("nein", "no")]


def test_a_note_in_a_column_with_no_heading_is_ignored(tmp_path):
    assert pairs_of(tmp_path, "de,en,\nja,yes,check\nnein,no,\n") == [("ja", "yes"), ("nein", "no")]


def test_a_binary_language_model_is_named(train, tmp_path):
    path = saved(tmp_path, "lm.bin", b"mmap lm http://kheafield.com/code format version 5\n\0\xff")
    with pytest.raises(InputError, match=r"lm\.bin: .*KenLM's binary format.*Give the ARPA file"):
        train(tmp_path / "model", lm={"arpa": path}, preset="fast")


@pytest.mark.parametrize(
    ("name", "size"),
    [
        *((f"formats/{name}", 60) for name in ("pairs.jsonl", "pairs.po", "pairs.xlf")),
        *(("formats/spaces.tmx", 60), ("formats/tabs.tmx", 60), ("stray-quote/pairs.tsv", 20)),
    ],
)
def test_files_that_users_brought(shared, name, size):
    pairs = pairs_in(shared / "inputs" / name)
    assert len(pairs) == size and all(map(all, pairs))
    assert pairs[0] == ("Der Hund sieht das Haus.", "The dog sees the house.")
