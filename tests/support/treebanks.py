"""A treebank for the German of `examples.synthetic_corpus`, and enumerations of trees."""

import random
from collections.abc import Sequence
from functools import cache
from itertools import product

from examples import synthetic_corpus as language
from hpbgpu.parser.trees import LABELS, TAGS, Trees

# Parser settings that train on `write_treebank` in about a second.
TINY = {"embedding": 16, "hidden": 16, "epochs": 6, "learning_rate": 0.03, "dropout": 0.0}

_TAGS = {
    **dict.fromkeys(["der", "die", "das", "den", "dem"], "DET"),
    **dict.fromkeys(["im", "in", "am", "auf", "zu"], "ADP"),
    **dict.fromkeys(["heute", "jetzt", "wieder", "endlich", "hier"], "ADV"),
    **dict.fromkeys(["ich", "wir", "sie", "er"], "PRON"),
    **dict.fromkeys(["dass", "weil", "obwohl", "wenn"], "SCONJ"),
    **dict.fromkeys(["hat", "muss", "kann", "wird", "soll"], "AUX"),
    **dict.fromkeys([",", "."], "PUNCT"),
    **dict.fromkeys(["weiß", "glauben", "sagt", "hofft"], "VERB"),
    **{form: "VERB" for verb in language._VERBS for form in verb[:3]},
    **{stem + end: "ADJ" for stem, _ in language._ADJECTIVES for end in ("e", "en")},
}
_OF_NOUNS = {"DET": "det", "ADJ": "amod", "ADP": "case"}
_OF_VERBS = {"ADV": "advmod", "PRON": "nsubj", "SCONJ": "mark", "AUX": "aux", "PUNCT": "punct"}
_PEOPLE, _THINGS = ({noun[0] for noun in nouns} for nouns in (language._PEOPLE, language._THINGS))


def analysis(line):
    """Rows of word, tag, head (from 1) and label."""
    words = line.split()
    tags = [_TAGS.get(word, "NOUN") for word in words]
    verbs = [place for place, tag in enumerate(tags) if tag == "VERB"]
    rows = []
    for place, (word, tag) in enumerate(zip(words, tags, strict=True)):
        verb = verbs[word != "." and "," in words[: place + 1]]
        if tag in _OF_NOUNS:
            head, label = tags.index("NOUN", place), _OF_NOUNS[tag]
        elif tag == "VERB":
            head, label = (-1, "root") if place == verbs[0] else (verbs[0], "ccomp")
        else:
            role = "nsubj" if word in _PEOPLE else "obj" if word in _THINGS else "obl"
            head, label = verb, _OF_VERBS.get(tag, role)
        rows.append((word, tag, head + 1, label))
    return rows


def conllu(rows):
    lines = (
        f"{number}\t{word}\t_\t{tag}\t_\t_\t{head}\t{label}\t_\t_\n"
        for number, (word, tag, head, label) in enumerate(rows, 1)
    )
    return "".join(lines) + "\n"


def write_treebank(path, sentences=150):
    """Of some lines of German, or of that many new ones."""
    if isinstance(sentences, int):
        chance = random.Random(2012)
        sentences = [language.sentence_pair(chance)[0] for _ in range(sentences)]
    path.write_text("".join(conllu(analysis(line)) for line in sentences), encoding="utf-8")
    return path


def ancestors(heads, word):
    """From the word up. It stops where a cycle closes."""
    path = []
    while word >= 0 and word not in path:
        path.append(word)
        word = heads[word]
    return path


def subtree(heads, head):
    return [word for word in range(len(heads)) if head in ancestors(heads, word)]


def is_projective(heads):
    yields = (subtree(heads, head) for head in range(len(heads)))
    return all(words[-1] - words[0] + 1 == len(words) for words in yields)


@cache
def all_trees(size):
    """Each as its heads, with -1 for the one root."""
    return [
        heads
        for heads in product(range(-1, size), repeat=size)
        if heads.count(-1) == 1 and len(subtree(heads, heads.index(-1))) == size
    ]


def format_conllu(words: Sequence[str], tree: Trees) -> str:
    """One sentence, with the blank line that ends it."""
    columns = zip(words, *(column.tolist() for column in tree[1:]), strict=True)
    rows = (
        f"{number}\t{word}\t_\t{TAGS[tag]}\t_\t_\t{head + 1}\t{LABELS[label]}\t_\t_\n"
        for number, (word, tag, head, label) in enumerate(columns, 1)
    )
    return f"# text = {' '.join(words)}\n{''.join(rows)}\n"
