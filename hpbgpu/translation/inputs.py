"""Source text in each `input_format`, as what a decoder takes."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple, get_args

from hpbgpu.core.errors import HpbgpuError, InputError
from hpbgpu.search.protocols import Segment
from hpbgpu.text.limits import LONG_LINE, MOST_LINE_CHARACTERS
from hpbgpu.text.lines import Skip, normalise
from hpbgpu.text.processing import SourceLine, TextProcessor, words_at
from hpbgpu.text.tokens import bare

if TYPE_CHECKING:
    from hpbgpu.adapt.store import Correction
    from hpbgpu.core.arrays import Array
    from hpbgpu.parser.conllu import Sentence

InputFormat = Literal["text", "plf", "conllu"]
_GIVEN = "the input"  # what messages call the lines that Python hands over


class Record(NamedTuple):
    """What gets one line of output: a line, or a sentence of CoNLL-U."""

    line: int
    text: str
    sentence: Sentence | None = None


class Reading(NamedTuple):
    """A line as the engine takes it, with what its text and its word links need."""

    segment: Segment
    line: SourceLine  # its tokens are what the source's positions index
    text: str = ""
    arcs: tuple[list[str], list[int]] | None = None  # a lattice's words, and each token's
    spans: list[range] | None = None  # with terms: the line's tokens for each of the segment's
    correction: Correction | None = None

    def line_links(self, links: Array) -> list[tuple[int, int]]:
        """From the segment's tokens to the line's."""
        pairs = list(map(tuple, links.tolist()))
        if self.spans is None:
            return pairs
        return [(token, target) for source, target in pairs for token in self.spans[source]]

    @property
    def words(self) -> list[str]:
        return self.arcs[0] if self.arcs else self.text.split()

    def owners(self, processor: TextProcessor) -> list[int]:
        """For each token, which of `words` it is in."""
        if self.arcs:
            return self.arcs[1]
        if self.line.layout is None:
            return processor.source_owners(self.text)
        return words_at(self.text, self.line.starts)


BLANK_LINE = Reading(Segment([]), SourceLine([]))


def numbered(windows: Iterable[list[str]]) -> Iterator[list[Record]]:
    done = 0
    for window in windows:
        yield [Record(line, text) for line, text in enumerate(window, done + 1)]
        done += len(window)


@dataclass
class Reader:
    input_format: str
    processor: TextProcessor
    need_trees: bool = False  # if not, CoNLL-U may leave out the heads
    known: Container[str] = ()  # the model's source tokens
    weights: int = 0  # of the model's lattice feature
    adapt: Callable[[list[Reading]], list[Reading]] = list  # adds terms and corrections

    def __post_init__(self) -> None:
        if self.input_format not in (formats := get_args(InputFormat)):
            raise HpbgpuError(
                f"input_format={self.input_format!r} is not known. Use: {', '.join(formats)}, "
                "or, to translate a document, html, po or xliff."
            )
        part = self.processor.part()
        self._mode = part.meta["mode"] if part else "tokenized"

    def read_all(self, lines: Iterable[str]) -> list[Reading]:
        """Any fault is an error."""
        window = checked_lines(lines)
        if self.input_format == "conllu":  # an item may also be a whole sentence, or a whole file
            split = [line for item in window for line in item.removesuffix("\n").split("\n")]
            groups = self.sentences([split], _GIVEN, None, {})
        else:
            groups = numbered([window])
        return [reading for records in groups for reading in self.read(records, _GIVEN)]

    def read(self, records: list[Record], name: str, skip: Skip | None = None) -> list[Reading]:
        """With `skip`, a faulty lattice is read as an empty line."""
        readings = []
        for record in records:
            try:
                is_lattice = self.input_format == "plf"
                readings.append(self._lattice(record.text) if is_lattice else self._text(record))
            except HpbgpuError as error:
                fault = InputError(name, record.line, str(error))
                if skip is None:
                    raise fault from None
                skip(fault)
                readings.append(BLANK_LINE)
        return self.adapt(readings)

    def sentences(
        self,
        windows: Iterable[list[str]],
        name: str,
        skip: Skip | None,
        unreadable: dict[int, InputError],
    ) -> Iterator[list[Record]]:
        """The CoNLL-U sentences that end in each window. `unreadable` lines spoil theirs."""
        from hpbgpu.parser.conllu import parse_conllu

        def report(error: InputError) -> None:
            line = done + (error.line or 0)
            fault = unreadable.get(line) or InputError(name, line, error.problem)
            if skip is None:
                raise fault from None
            skip(fault)

        def records(lines: list[str]) -> list[Record]:
            found = parse_conllu(lines, name, self.need_trees, report)
            return [Record(done + each.line, self._spelled(each), each) for each in found]

        done, held = 0, list[str]()
        for window in windows:
            # An unreadable line arrives empty, and would end its sentence early.
            first = done + len(held) + 1
            window = ["?" if n in unreadable else text for n, text in enumerate(window, first)]
            blank = [n for n, text in enumerate(window, len(held) + 1) if not text.strip()]
            held += window
            if blank:
                yield records(held[: blank[-1]])
                done, held = done + blank[-1], held[blank[-1] :]
        yield records(held)

    def _spelled(self, sentence: Sentence) -> str:
        return " ".join(sentence.tokens) if self._mode == "tokenized" else sentence.text

    def _text(self, record: Record) -> Reading:
        line, tree = self.processor.read(record.text), None
        if record.sentence is not None:
            from hpbgpu.parser.retokenise import tree_over

            tree = tree_over(record.sentence, line.spelled)
        return Reading(Segment(line.tokens, tree), line, record.text)

    def _lattice(self, line: str) -> Reading:
        from hpbgpu.formats.plf import parse_plf

        lattice, tokens, words, owners = parse_plf(line, self._arc_tokens)
        if self.weights > 1 and (scores := lattice.scores.shape[1]) not in (0, self.weights):
            raise HpbgpuError(
                f"has {scores} score{'s' * (scores > 1)} an arc, but the model has {self.weights} "
                f"lattice weights. Give each arc {self.weights} scores, or none."
            )
        return Reading(Segment(lattice), SourceLine(tokens), arcs=(words, owners))

    def _arc_tokens(self, word: str) -> list[str]:
        """An arc has no context to be tokenised in, so a word that is a token stays one.

        A protected span is an unknown word, and so is copied.
        """
        is_token = word in self.known or (bare(word) != word and word.split() == [word])
        if is_token and self._mode != "tokenized":
            return [word]
        line = self.processor.read(word)
        return [word.strip()] if line.has_markup else line.spelled


def checked_lines(lines: Iterable[str]) -> list[str]:
    if isinstance(lines, str | bytes):
        raise TypeError("pass a list of lines, not one string")
    checked = []
    for number, line in enumerate(lines, 1):
        if not isinstance(line, str):
            raise TypeError(f"line {number} is {type(line).__name__}, not str")
        if len(line) > MOST_LINE_CHARACTERS:
            raise InputError(_GIVEN, number, LONG_LINE)
        checked.append(normalise(line))
    return checked
