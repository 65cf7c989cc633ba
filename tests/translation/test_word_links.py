"""Word links in the output, against a language whose true links are known."""

import random

import pytest

import hpbgpu


@pytest.fixture(scope="module")
def ciphered(corpus, tmp_path_factory):
    """A model whose target words are its source words with a z added, in English order.

    Only one-to-one links are kept, so a link is right just if its two words are alike.
    """
    folder = tmp_path_factory.mktemp("ciphered")
    sources, targets, alignments = [], [], []
    lines = ((corpus / f"train.{e}").read_text("utf-8").splitlines() for e in ("de", "align"))
    for source, links in zip(*lines, strict=True):
        pairs = sorted(tuple(map(int, link.split("-")))[::-1] for link in links.split())
        order = list(dict.fromkeys(at for _, at in pairs))
        sources.append(source)
        targets.append(" ".join(source.split()[at] + "z" for at in order))
        alignments.append(" ".join(f"{at}-{place}" for place, at in enumerate(order)))
    for ending, column in (("de", sources), ("z", targets), ("align", alignments)):
        (folder / f"c.{ending}").write_text("\n".join(column) + "\n", "utf-8")
    data = {"train": folder / "c", "source": "de", "target": "z", "alignment": folder / "c.align"}
    hpbgpu.train(model=folder / "m", data=data, text="tokenized", tuner="none", reordering="none")
    return folder / "m"


def test_each_link_joins_a_word_and_its_translation(ciphered, corpus):
    lines = (corpus / "test.de").read_text("utf-8").splitlines()
    lines += ["", "qqq der mann hat rrr den hut gesehen .", " ".join(lines * 2)]
    crossings = 0
    for line, entries in zip(
        lines, hpbgpu.Translator.load(ciphered).nbest(lines, 20, links="words"), strict=True
    ):
        for entry in entries:
            assert (entry.source, entry.target) == (tuple(line.split()), tuple(entry.text.split()))
            assert sorted(j for _, j in entry.links) == list(range(len(entry.target)))
            assert len({i for i, _ in entry.links}) == len(entry.links)
            for i, j in entry.links:
                assert entry.target[j] in (entry.source[i] + "z", entry.source[i])
            crossings += list(entry.links) != sorted(entry.links, key=lambda link: link[1])
    assert crossings > 20


def test_links_do_not_depend_on_the_batch(model, corpus):
    translator = hpbgpu.Translator.load(model)
    lines = random.Random(1).sample((corpus / "test.de").read_text("utf-8").splitlines(), 6)
    alone = [translator.nbest([line], 1, links="tokens")[0][0] for line in lines]
    together = [own[0] for own in translator.nbest(lines, 1, links="tokens")]
    assert [entry.links for entry in alone] == [entry.links for entry in together]
    assert [entry.text for entry in alone] == translator.translate(lines)


def test_decode_writes_links_to_a_file_or_beside_the_text(ciphered, command, tmp_path):
    (tmp_path / "in").write_text("der mann hat den hut gesehen .\n\n|||\n")
    usual = "decode", f"model={ciphered}", f"input={tmp_path}/in"
    text, links = "derz mannz hatz gesehenz denz hutz .z", "0-0 1-1 2-2 3-4 4-5 5-3 6-6"
    assert command(*usual, f"links.output={tmp_path}/links")[:2] == (0, f"{text}\n\n|||\n")
    assert (tmp_path / "links").read_text() == f"{links}\n\n0-0\n"
    beside = command(*usual, "links.output=-")[1].splitlines()
    assert beside == [f"{text} ||| {links}", " ||| ", "&#124;&#124;&#124; ||| 0-0"]
    fields = command(*usual, "nbest.size=2", "nbest.links=true")[1].split("\n")[0].split(" ||| ")
    assert (len(fields), fields[1], fields[4]) == (5, text, links)
    command(*usual, f"links.output={tmp_path}/links", "links.unit=tokens")
    first = (tmp_path / "links").read_text().split("\n")[0]
    assert first == f"der mann hat den hut gesehen . ||| {text} ||| {links}"
