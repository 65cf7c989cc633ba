"""The settings of word links, rule tables and the language model."""

from __future__ import annotations

from dataclasses import dataclass

from hpbgpu.core.schema import choice, number, setting


@dataclass
class GrammarSettings:
    max_span: int = number(10, 1, 30, doc="words on either side of a phrase pair")
    max_symbols: int = number(5, 1, 30, doc="words and gaps on a rule's source side")
    max_gaps: int = number(2, 0, 2, doc="in a rule")
    min_gap_words: int = number(1, 1, doc="source words in a gap. Moses's default is 2")
    loose: bool | str = setting("auto", doc="allows unaligned edge words. `auto` is `true`")
    smoothing: str = choice("good_turing", "none", doc="of the rules' counts")
    max_rules: int = number(
        50, 0, doc="kept for each source side, by a fixed mix of the four scores; 0 keeps all"
    )
    max_gap_rules: int = number(
        0, 0, doc="a lower limit for the source sides with gaps, which are most; 0 for none"
    )
    storage: str = choice(
        "auto",
        "index",
        "table",
        doc="`index` finds most rules in the corpus while it translates; `table` lists them all, "
        "in over ten times the room. `auto` is `index` for `hiero`, unless a method needs a table",
    )

    def most_rules(self) -> tuple[int, int]:
        """For a source side with no gap, and for one with gaps."""
        most = self.max_rules or 2**31
        return most, min(most, self.max_gap_rules or most)


@dataclass
class AlignSettings:
    method: str = choice("eflomal", "fast_align", doc="fewer than 10 pairs always use `fast_align`")
    samplers: int = number(
        2,
        1,
        16,
        doc="eflomal's samplers, whose votes are pooled. A lone one tends to stay near the "
        "diagonal",
    )
    seed: int = number(1, 0, 2**31 - 1, doc="the samplers'")
    block_words: int = number(
        5_000_000, 1000, doc="the most words, of both sides, that are learnt from at once"
    )


VARIANTS = {"s0": "S0", "s1": "S1", "s1_or": "S1&OR"}  # as Tillmann (2004) calls them


@dataclass
class BlockSettings:
    variant: str = choice(
        "s1_or",
        "s1",
        "s0",
        doc="`s0` is monotone, `s1` lets neighbours swap, and `s1_or` also scores each block's "
        "orientation",
    )
    max_length: int = number(8, 1, 30, doc="words on either side of a block")
    loose: bool = setting(True, doc="allows unaligned edge words")
    min_count: int | str = number(
        "auto",
        1,
        words=["auto"],
        doc="rarer blocks are dropped. `auto` is the paper's 2, and 3 for `s1_or`. Use 2 on a "
        "small corpus",
    )
    min_left_count: int = number(3, 0, doc="the N_L that a block needs to come second in a swap")
    floor: float = number(0.01, 1e-30, 1, doc="the least p(L) and p(R)")
    lm: str = choice(
        "full",
        "first_word",
        doc="`first_word` scores only each block's first word, as in the paper",
    )
    word_penalty: bool = setting(
        True, doc="adds a weight for the number of target words, which the paper lacks"
    )

    def least_count(self) -> int:
        if self.min_count == "auto":
            return 3 if self.variant == "s1_or" else 2
        return int(self.min_count)


@dataclass
class PhraseSettings:
    max_length: int = number(7, 1, 30, doc="words on either side of a phrase pair")
    distance: bool = setting(
        True, doc="other reordering models bring `distance` along, as in Moses"
    )


@dataclass
class LanguageModelSettings:
    order: int = number(4, 1, 10, doc="of the target language model")
    arpa: str | None = setting(
        None, doc="a finished language model over the same tokens, in its place"
    )
    text: str | None = setting(None, doc="more target text for it")


@dataclass
class SyntaxSettings:
    samples: int = number(300, 0, doc="occurrences read of each source phrase; 0 for all")
