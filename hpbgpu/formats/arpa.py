"""ARPA language models: read loosely, written strictly. Files hold log10 values."""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import TextIO

import numpy as np

from hpbgpu.core.arrays import Array, Ragged
from hpbgpu.core.errors import InputError
from hpbgpu.lm.ngrams import Ngrams, from_listing
from hpbgpu.text.fields import Fields, read_fields
from hpbgpu.text.vocabulary import BEGIN, END, GAP, UNKNOWN, Vocabulary

MARKS = {"<unk>": UNKNOWN, "<s>": BEGIN, "</s>": END}
_REMEDY = "An n-gram's line is a log10 probability, its words and perhaps a back-off weight."


def read_arpa(
    path: Path, unescape: Callable[[str], str] = str, encoding: str = "utf-8"
) -> tuple[Vocabulary, Ngrams]:
    reader = _Reader(path, unescape)
    for fields in read_fields(path, encoding, keep_marks=True):
        reader.read(fields)
    return reader.vocabulary, reader.finish()


class _Reader:
    def __init__(self, path: Path, unescape: Callable[[str], str]) -> None:
        self.path, self.unescape = path, unescape
        self.vocabulary = Vocabulary()
        self.order: int | None = None  # of the current section: 0 in the header
        self.ended = False
        self.declared: dict[int, int] = {}
        self.found: dict[int, int] = {}
        self.blocks: list[tuple[Ragged, Array, Array]] = []

    def read(self, fields: Fields) -> None:
        lines = np.flatnonzero(fields.lines.lengths)
        opening = fields.spellings[fields.lines.values[fields.lines.offsets[lines]]]
        for section in np.split(lines, np.flatnonzero(opening.astype("U1") == "\\")):
            if self.ended or not len(section):
                continue
            title = self._text(fields, section[0])
            if title.startswith("\\"):
                self._open(title, fields, section[0])
                section = section[1:]
            if self.order == 0:
                for line in section:
                    if match := re.fullmatch(
                        r"ngram ?(\d{1,2}) ?= ?(\d{1,15})", self._text(fields, line)
                    ):
                        self.declared[int(match[1])] = int(match[2])
            elif self.order and not self.ended:
                self._read_ngrams(fields, section, self.order)

    @staticmethod
    def _text(fields: Fields, line: int) -> str:
        return " ".join(fields.spellings[fields.lines.row(line)])

    def _open(self, title: str, fields: Fields, line: int) -> None:
        if title == "\\data\\":
            self.order = 0
        elif title == "\\end\\":
            self.ended = True
        elif match := re.fullmatch(r"\\([1-9]\d?)-grams:", title):
            self.order = int(match[1])
        elif self.order is not None:
            fields.refuse(fields.lines.offsets[[line]], "{} is not a section such as \\2-grams:.")

    def _read_ngrams(self, fields: Fields, lines: Array, order: int) -> None:
        starts, lengths = fields.lines.offsets[lines], fields.lines.lengths[lines]
        misfits = starts[(lengths <= order) | (lengths > order + 2)]
        fields.refuse(misfits, f"this is not a {order}-gram. {_REMEDY}")
        backoff = np.zeros(len(lines))
        weighted = lengths == order + 2
        backoff[weighted] = fields.numbers(starts[weighted] + order + 1, _REMEDY)
        words = fields.convert(
            (starts[:, None] + np.arange(1, order + 1)).ravel(), self._id, np.int32
        )
        ngrams = Ragged.from_lengths(words, np.full(len(lines), order))
        self.blocks.append((ngrams, fields.numbers(starts, _REMEDY), backoff))
        self.found[order] = self.found.get(order, 0) + len(lines)

    def _id(self, spelling: str) -> int:
        if spelling in MARKS:
            return MARKS[spelling]
        return self.vocabulary.intern(self.unescape(spelling))

    def finish(self) -> Ngrams:
        if not self.found.get(1):
            problem = "has no \\1-grams: section. Give an ARPA text file, not a binary model."
            raise InputError(self.path, None, problem)
        for order, count in self.declared.items():
            if self.found.get(order, 0) < count:
                raise InputError(
                    self.path,
                    None,
                    f"declares {count} {order}-grams but holds {self.found.get(order, 0)}. "
                    "It seems cut off: copy or build it again.",
                )
        if not self.ended:
            problem = "does not end in \\end\\. It seems cut off: copy or build it again."
            raise InputError(self.path, None, problem)
        listed, log_prob, backoff = zip(*self.blocks, strict=True)
        logs = [
            np.clip(np.concatenate(logs), -100, 100) * np.log(10) for logs in (log_prob, backoff)
        ]
        return from_listing(Ragged.concatenate(listed), logs[0], logs[1], len(self.vocabulary))


def write_arpa(
    stream: TextIO, vocabulary: Vocabulary, model: Ngrams, escape: Callable[[str], str] = str
) -> None:
    trie = model.trie
    spellings = np.array(list(map(escape, vocabulary.words)), object)
    spellings[list(MARKS.values())] = list(MARKS)
    levels = [np.arange(*trie.levels[depth : depth + 2]) for depth in range(1, trie.deepest + 1)]
    levels[0] = levels[0][levels[0] != 1 + GAP]
    stream.write("\\data\\\n")
    stream.writelines(f"ngram {order}={len(nodes)}\n" for order, nodes in enumerate(levels, 1))
    for order, level in enumerate(levels, 1):
        stream.write(f"\n\\{order}-grams:\n")
        for nodes in np.array_split(level, len(level) // 100_000 + 1):
            words = spellings[trie.sequences(nodes).values].reshape(-1, order)
            columns = [model.log_prob[nodes] / np.log(10), *words.T]
            layout = "%.7g\t" + " ".join(["%s"] * order)
            if order < trie.deepest:
                columns.append(model.backoff[nodes] / np.log(10))
                layout += "\t%.7g"
            stream.write((layout + "\n") * len(nodes) % tuple(np.stack(columns, 1).ravel()))
    stream.write("\n\\end\\\n")
