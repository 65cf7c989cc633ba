"""The subwords of the Transformer: one byte pair encoding for both languages."""

from __future__ import annotations

import io
from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import sentencepiece

from hpbgpu.core.arrays import Array, Ragged, check_array, offsets_of, require
from hpbgpu.core.errors import DamageError
from hpbgpu.text.vocabulary import BEGIN, BLANK, END, RESERVED, UNKNOWN

_WORD_START = "\u2581"
_CHARACTERS_A_MERGE = 650  # so that a small corpus sees each of its pieces often
_MOST_PIECES = 24  # of a word; a longer one, such as a URL, is unknown


class Pieces:
    """Their reserved ids are those of words. `model` holds the bytes of a SentencePiece model."""

    def __init__(self, model: Array) -> None:
        check_array("the subword model", model, np.uint8, (None,))
        require(len(model) > 0, "its subword model is empty")
        try:
            self._cutter = sentencepiece.SentencePieceProcessor(model_proto=model.tobytes())
        except RuntimeError as error:
            raise DamageError("its subword model can't be read") from error
        require(self._cutter.unk_id() == UNKNOWN, "its subword model has other reserved ids")
        self.model = model
        self._spellings: list[str] = self._cutter.id_to_piece(list(range(len(self))))
        self.starts_word = np.array([each.startswith(_WORD_START) for each in self._spellings])
        self.starts_word[:RESERVED] = True

    def __len__(self) -> int:
        return int(self._cutter.get_piece_size())

    def __reduce__(self) -> tuple[type[Pieces], tuple[Array]]:
        return Pieces, (np.array(self.model),)

    @classmethod
    def learn(cls, counts: Counter[str], most_merges: int) -> Pieces:
        """From the words of both languages."""
        characters = sum(count * (len(word) + 1) for word, count in counts.items())
        merges, model = min(most_merges, characters // _CHARACTERS_A_MERGE), io.BytesIO()
        lines = [f"{word}\t{count}" for word, count in counts.items() if _is_plain(word)]
        sentencepiece.SentencePieceTrainer.train(
            sentence_iterator=iter(lines or ["a\t1"]),
            input_format="tsv",
            model_writer=model,
            model_type="bpe",
            vocab_size=RESERVED + 2 + len(set("".join(counts))) + merges,
            hard_vocab_limit=False,
            character_coverage=1.0,
            normalization_rule_name="identity",
            split_by_unicode_script=False,  # a token's marks for case and spacing belong to it
            num_threads=1,
            minloglevel=2,
            pad_id=BLANK,
            bos_id=BEGIN,
            eos_id=END,
            unk_id=UNKNOWN,
        )
        return cls(np.frombuffer(model.getvalue(), np.uint8).copy())

    def of_words(self, words: Sequence[str]) -> Ragged:
        """Each word's pieces. One that they can't spell is the single piece `UNKNOWN`."""
        plain = [word if _is_plain(word) else "" for word in words]
        rows = self._cutter.encode(plain, num_threads=1) if plain else []
        return Ragged.from_rows(
            [
                row if 0 < len(row) <= _MOST_PIECES and UNKNOWN not in row else [UNKNOWN]
                for row in rows
            ]
        )

    def words(self, pieces: Sequence[int]) -> list[str]:
        spelt = "".join(self._spellings[piece] for piece in pieces if piece >= RESERVED)
        return spelt.replace(_WORD_START, " ").split()

    def with_dropout(
        self, words: Ragged, sentences: Ragged, share: float, random: np.random.Generator
    ) -> Ragged:
        """Undo the last merge of this share of the pieces (after Provilkov et al. 2020).

        `words` spell those of a minibatch's `sentences`. Its longest grows by no more than
        the share, or one unlucky sentence would make all the others take more padding.
        """
        halves, text = self._halves[words.values], joined(words, sentences)
        is_cut = (random.random(len(halves)) < share) & (halves[:, 1] != BLANK)
        room, before = round(text.lengths.max() * (1 + share)) - text.lengths, offsets_of(is_cut)
        is_cut &= before[:-1] < (before[text.offsets[:-1]] + room)[text.owners()]
        halves[~is_cut, 0] = words.values[~is_cut]
        kept = np.column_stack([np.ones_like(is_cut), is_cut])
        return Ragged(halves[kept], offsets_of(1 + is_cut)[words.offsets])

    @cached_property
    def _halves(self) -> Array:
        """(pieces, 2): the two earliest pieces that spell each, or blanks for a character."""
        ids = {spelling: piece for piece, spelling in enumerate(self._spellings)}
        halves = np.zeros((len(self), 2), np.int32)
        for piece, spelling in enumerate(self._spellings[RESERVED:], RESERVED):
            cuts = ((spelling[:at], spelling[at:]) for at in range(1, len(spelling)))
            known = [cut for cut in cuts if cut[0] in ids and cut[1] in ids]
            if known:  # characters come after all merges in the model, and before them in time
                cut = min(known, key=lambda two: max(ids[one] * (len(one) > 1) for one in two))
                halves[piece] = ids[cut[0]], ids[cut[1]]
        return halves


def joined(words: Ragged, text: Ragged) -> Ragged:
    """The pieces of each sentence of `text`, from those of each of its words."""
    return Ragged(words.values, words.offsets[text.offsets])


def _is_plain(word: str) -> bool:
    return word.isprintable() and word != "" and " " not in word and _WORD_START not in word
