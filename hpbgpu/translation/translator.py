"""The public translator."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypeVar

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parallel.runtime import Runtime, choose_runtime
from hpbgpu.core.schema import check_settings, unknown_setting
from hpbgpu.model.description import Model
from hpbgpu.model.folder import load_model
from hpbgpu.preorder.decoder import PreorderingDecoder
from hpbgpu.search.system import System
from hpbgpu.search.translations import Translations
from hpbgpu.settings.search import MOST_NBEST, SearchSettings
from hpbgpu.text.processing import NO_WORD
from hpbgpu.translation.engine import make_decoder
from hpbgpu.translation.inputs import BLANK_LINE, InputFormat, Reader, Reading
from hpbgpu.translation.long_lines import LineRunner, LineTranslations

Item = TypeVar("Item")
# Gets the number of a line that does not fit in memory, and the message. The line counts as empty.
Skip = Callable[[int, str], None]


@dataclass(frozen=True)
class Hypothesis:
    """One entry of an n-best list. `total` is the weighted sum of the feature values.

    The last three are empty unless links were asked for. A link `(i, j)` says that `target[j]`
    translates `source[i]`.
    """

    text: str
    features: dict[str, list[float]]
    total: float
    links: tuple[tuple[int, int], ...] = ()
    source: tuple[str, ...] = ()
    target: tuple[str, ...] = ()


class Translator:
    """Translates with a saved model. Make one with `load`; threads may share it."""

    def __init__(
        self, model: Model, system: System, search: SearchSettings, runtime: Runtime
    ) -> None:
        self._model, self._system, self._text = model, system, model.processor()
        self._runtime = runtime
        self._lines = LineRunner(make_decoder(model, system, search, runtime))

    @classmethod
    def load(
        cls,
        model: str | PathLike[str],
        *,
        device: str = "auto",
        backend: str = "auto",
        threads: int = 0,
        search: Mapping[str, Any] | None = None,
        plugins: Collection[str] = (),
    ) -> Translator:
        """Open a model folder. `search` overrides its search settings, as in `{"pop_limit": 1000}`.

        `plugins` names the classes of yours that the model may load.
        Raises `HpbgpuError` for a missing or damaged model, or a bad setting.
        """
        runtime = choose_runtime(device, backend, threads)
        loaded, system = load_model(Path(model).expanduser(), plugins)
        translator = cls(loaded, system, overridden(loaded.search, search or {}), runtime)
        translator._text.prepare()
        return translator

    def translate(self, lines: Iterable[str], *, input_format: InputFormat = "text") -> list[str]:
        """The best translation of each line. An empty line gives an empty line.

        With `input_format="plf"` each line is a lattice. With `"conllu"` they are the lines of a
        CoNLL-U file, and each of its sentences gets a translation.
        """
        return self._best(self._reader(input_format).read_all(lines))

    def nbest(
        self,
        lines: Iterable[str],
        n: int,
        *,
        links: Literal["words", "tokens"] | None = None,
        input_format: InputFormat = "text",
    ) -> list[list[Hypothesis]]:
        """Up to `n` distinct translations of each line, best first.

        `links` adds links between the space-separated words, or between the model's tokens.
        """
        if not 1 <= n <= MOST_NBEST:
            raise HpbgpuError(f"An n-best size of {n} is out of range. Use 1 to {MOST_NBEST}.")
        if links not in (None, "words", "tokens"):
            raise HpbgpuError(f'links={links!r} is not known. Use "words" or "tokens".')
        return self._lists(self._reader(input_format).read_all(lines), n, links)

    def _reader(self, input_format: str) -> Reader:
        if input_format == "plf" and self._model.decoder == "chart":
            raise HpbgpuError(
                "input_format=plf needs a phrase-based model, and this one is hierarchical. "
                "Train one with system=phrase, or give text."
            )
        decoder = self._lines.batches.decoder
        weighed = (len(spec.weights) for spec in self._model.features if spec.kind == "lattice")
        return Reader(
            input_format,
            self._text,
            need_trees=isinstance(decoder, PreorderingDecoder) and decoder.reorderer.needs_trees,
            known=self._system.source.ids,
            weights=max(weighed, default=0),
        )

    def _best(self, readings: list[Reading], skip: Skip | None = None) -> list[str]:
        found = self._decode(readings, 0, lambda found, _: self._texts(found), False, skip)
        return [own[0] for own in found]

    def _lists(
        self, readings: list[Reading], size: int, links: str | None, skip: Skip | None = None
    ) -> list[list[Hypothesis]]:
        def read(found: LineTranslations, sources: list[Reading]) -> list[Hypothesis]:
            entries = self._hypotheses(found)
            return self._linked(entries, found, sources, links == "words") if links else entries

        # Different tokens can be written as the same text.
        return list(map(_distinct, self._decode(readings, size, read, bool(links), skip)))

    def _decode(
        self,
        readings: list[Reading],
        size: int,
        read: Callable[[LineTranslations, list[Reading]], list[Item]],
        links: bool,
        skip: Skip | None,
    ) -> list[list[Item]]:
        """`read` gets a batch's translations and its lines, and gives an item a translation."""
        results: list[list[Item]] = [[] for _ in readings]

        def finish(numbers: list[int], found: LineTranslations) -> None:
            items = read(found, [readings[number] for number in numbers])
            for sentence, item in zip(found.sentences.tolist(), items, strict=True):
                results[numbers[sentence]].append(item)

        for _ in self._lines.run([each.source for each in readings], size, finish, links, skip):
            pass
        if skip and not all(results):
            (blank,) = self._decode([BLANK_LINE], size, read, links, None)
            results = [own or blank for own in results]
        return results

    def _linked(
        self,
        entries: list[Hypothesis],
        found: LineTranslations,
        readings: list[Reading],
        by_word: bool,
    ) -> list[Hypothesis]:
        assert found.links is not None
        text, linked = self._text, []
        sources = [tuple(each.words if by_word else each.tokens) for each in readings]
        owners = [each.owners(text) for each in readings] if by_word else []
        rows = zip(entries, found.sentences, found.tokens(self._system.target), strict=True)
        for row, (entry, sentence, tokens) in enumerate(rows):
            pairs = set(map(tuple, found.links.row(row).tolist()))
            if by_word:
                words = text.target_owners(tokens)
                pairs = {(owners[sentence][source], words[target]) for source, target in pairs}
            links = tuple(sorted(pair for pair in pairs if NO_WORD not in pair))
            target = tuple(entry.text.split() if by_word else tokens)
            linked.append(
                dataclasses.replace(entry, links=links, source=sources[sentence], target=target)
            )
        return linked

    def _texts(self, found: Translations) -> list[str]:
        return list(map(self._text.target_text, found.tokens(self._system.target)))

    def _hypotheses(self, found: Translations) -> list[Hypothesis]:
        assert found.values is not None
        shares = self._model.by_feature(found.values)
        printed = {spec.name: values.tolist() for spec, values in shares if spec.printed}
        rows = zip(self._texts(found), found.totals.tolist(), *printed.values(), strict=True)
        return [
            Hypothesis(text, dict(zip(printed, own, strict=True)), total)
            for text, total, *own in rows
        ]


def _distinct(entries: list[Hypothesis]) -> list[Hypothesis]:
    best: dict[str, Hypothesis] = {}
    for entry in entries:
        best.setdefault(entry.text, entry)
    return list(best.values())


def overridden(settings: SearchSettings, changes: Mapping[str, Any]) -> SearchSettings:
    known = dataclasses.asdict(settings)
    for name in changes.keys() - known.keys():
        raise unknown_setting(f"search.{name}", [f"search.{key}" for key in known])
    changed = dataclasses.replace(settings, **{k: v for k, v in changes.items() if v is not None})
    check_settings(changed, "search.")
    return changed
