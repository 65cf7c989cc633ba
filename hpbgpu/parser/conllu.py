"""Reading and writing CoNLL-U, the format of Universal Dependencies."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpbgpu.core.errors import InputError, shown
from hpbgpu.parser.trees import LABEL, NO_HEAD, TAG, TAGS, Trees
from hpbgpu.text.lines import Skip, read_blocks, split_block

_ID, _FORM, _, _UPOS, _, _, _HEAD, _DEPREL, _, _MISC = range(10)
_IDS = re.compile(r"([0-9]{1,9})(?:([-.])([0-9]{1,9}))?")
_TAGS = TAG | {"_": TAG["X"], "SPACE": TAG["X"], "CONJ": TAG["CCONJ"]}
_OLDER_LABELS = {
    **{"dobj": "obj", "nsubjpass": "nsubj:pass", "csubjpass": "csubj", "auxpass": "aux:pass"},
    **{"neg": "advmod", "mwe": "fixed", "name": "flat", "poss": "nmod:poss"},
    **{"prt": "compound:prt", "relcl": "acl:relcl", "root": "dep"},
}


class Token(NamedTuple):
    """A token as the text spells it. It can stand for several words: *zum* for *zu dem*."""

    form: str
    words: range
    spaced: bool  # a space follows it


@dataclass
class Sentence:
    words: list[str]  # the syntactic words, which may hold spaces
    tree: Trees  # over `words`; its arcs may cross
    surface: list[Token]
    line: int  # of its first word
    parsed: bool = True  # if not, the tree is a chain that only carries the tags

    @property
    def tokens(self) -> list[str]:
        """As a translation model saw them: multiword tokens whole, and cut at any space."""
        return [word for token in self.surface for word in token.form.split()]

    @property
    def text(self) -> str:
        """The sentence as it was written, before tokenising."""
        return "".join(token.form + " " * token.spaced for token in self.surface).strip()


def read_conllu(path: Path, encoding: str = "utf-8", need_trees: bool = True) -> Iterator[Sentence]:
    lines = chain.from_iterable(map(split_block, read_blocks(path, encoding)))
    return parse_conllu(lines, str(path), need_trees)


def parse_conllu(
    lines: Iterable[str], name: str, need_trees: bool = True, skip: Skip | None = None
) -> Iterator[Sentence]:
    """Each sentence as soon as its blank line comes. With `skip`, a faulty one is read as empty.

    A block of comments alone is an empty sentence, if it has a `# text` line.
    """
    rows: list[tuple[int, str]] = []
    has_text = False
    for number, line in enumerate(chain(lines, [""]), 1):
        line = line.strip()
        if line.startswith("#"):
            has_text |= bool(re.match(r"#\s*text\s*=", line))
        elif line:
            rows.append((number, line))
        elif rows or has_text:
            try:
                yield _sentence(rows, name, need_trees) if rows else _empty(number)
            except InputError as error:
                if skip is None:
                    raise
                skip(error)
                yield _empty(rows[0][0])
            rows, has_text = [], False


def _empty(line: int) -> Sentence:
    return Sentence([], Trees.single([], [], []), [], line)


def _sentence(rows: list[tuple[int, str]], name: str, need_trees: bool) -> Sentence:
    words: list[list[str]] = []
    numbers: list[int] = []
    surface: list[Token] = []
    covered = opened = 0  # the words that `surface` stands for, and its last token's line
    for number, line in rows:
        fields = _fields(line, name, number)
        if not (ids := _IDS.fullmatch(fields[_ID])):
            problem = f"{shown(fields[_ID])} is not a word's number. Write 3, 3-4 or 3.1."
            raise InputError(name, number, problem)
        if ids[2] == ".":  # an empty node is in the enhanced graph only
            continue
        first, last = int(ids[1]), int(ids[3] or ids[1])
        if first != len(words) + 1 or last < first or (ids[2] and first <= covered):
            raise InputError(
                name,
                number,
                f"has the number {fields[_ID]}, where word {len(words) + 1} should come. Number "
                "each sentence's words from 1, and put a blank line between sentences.",
            )
        if first > covered:
            spaced = "SpaceAfter=No" not in fields[_MISC]
            surface.append(Token(fields[_FORM], range(first - 1, last), spaced))
            covered, opened = last, number
        if not ids[2]:
            words.append(fields)
            numbers.append(number)
    if covered > len(words):
        problem = f"this token ends at word {covered} of {len(words)}. List its words under it."
        raise InputError(name, opened, problem)
    parsed = need_trees or any(fields[_HEAD] != "_" for fields in words)
    tree = _tree(words, numbers, name, parsed)
    return Sentence([fields[_FORM] for fields in words], tree, surface, rows[0][0], parsed)


def _fields(line: str, name: str, number: int) -> list[str]:
    # Editors turn tabs into spaces, and some parsers leave off the last two columns.
    fields = line.split("\t") if "\t" in line else line.split()
    if len(fields) not in ((8, 9, 10) if "\t" in line else (10,)):
        raise InputError(
            name,
            number,
            f"{shown(line)} is not a line of CoNLL-U. Give one word a line, in 10 columns with "
            "tabs between them and _ for an empty one.",
        )
    return [field.strip() for field in fields] + ["_"] * (10 - len(fields))


def _tree(words: list[list[str]], numbers: list[int], name: str, parsed: bool) -> Trees:
    tags, heads = [], []
    for place, (fields, number) in enumerate(zip(words, numbers, strict=True)):
        tag, head = fields[_UPOS].upper() or "_", fields[_HEAD] if parsed else str(place)
        if tag not in _TAGS:
            raise InputError(
                name,
                number,
                f"{shown(fields[_UPOS])} is not a universal tag. Column 4 takes _ or one of "
                f"{' '.join(TAGS)}; a language's own tags go in column 5.",
            )
        if not (head.isdecimal() and len(head) < 10 and int(head) <= len(words)):
            remedy = "Parse the text first: column" if head == "_" else "Column"
            raise InputError(
                name,
                number,
                f"{shown(head)} is not a head. {remedy} 7 takes 0 for the root, or a word's "
                f"number from 1 to {len(words)}.",
            )
        tags.append(_TAGS[tag])
        heads.append(int(head) - 1)
    if (place := _on_cycle(heads)) >= 0:
        raise InputError(
            name,
            numbers[place],
            f"the heads from word {place + 1} lead back to it. Correct column 7, so that every "
            "word leads to the root, whose head is 0.",
        )
    tree = Trees.single(tags, heads, [_label(fields[_DEPREL]) for fields in words])
    if len(roots := np.flatnonzero(tree.heads == NO_HEAD)):
        root = roots[np.argmax(tree.tags[roots] != TAG["PUNCT"])]
        marks = tree.tags[roots] == TAG["PUNCT"]
        tree.labels[roots] = np.where(marks, LABEL["punct"], LABEL["parataxis"])
        tree.heads[roots], tree.heads[root], tree.labels[root] = root, NO_HEAD, LABEL["root"]
    return tree


def _on_cycle(heads: list[int]) -> int:
    """A word on a cycle, or -1."""
    reached_from = [-1] * len(heads)
    for start in range(len(heads)):
        word = start
        while word >= 0 and reached_from[word] < 0:
            reached_from[word], word = start, heads[word]
        if word >= 0 and reached_from[word] == start:
            return word
    return -1


@lru_cache(1024)
def _label(spelling: str) -> int:
    """Subtypes that are not in LABELS count as their relation, and unknown relations as `dep`."""
    names = spelling.lower(), spelling.lower().partition(":")[0], "dep"
    return next(LABEL[new] for name in names if (new := _OLDER_LABELS.get(name, name)) in LABEL)
