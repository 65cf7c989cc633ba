"""The public translator."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parallel.runtime import choose_runtime
from hpbgpu.documents.filling.files import FILLED_FORMATS, fill_text
from hpbgpu.settings.search import MOST_NBEST
from hpbgpu.translation.engine import Engine
from hpbgpu.translation.inputs import InputFormat, checked_lines
from hpbgpu.translation.outputs import Hypothesis

if TYPE_CHECKING:
    from hpbgpu.adapt.glossary import Glossary, GlossarySource


class Translator:
    """Translates with a saved model. Make one with `load`; threads may share it."""

    def __init__(self, engine: Engine, glossary: Glossary | None = None) -> None:
        self._engine, self._glossary = engine, glossary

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
        glossary: GlossarySource | None = None,
    ) -> Translator:
        """Open a model folder. `search` overrides its search settings, as in `{"pop_limit": 1000}`.

        `plugins` names the classes of yours that the model may load. `glossary` is a file, or
        a dictionary from each term to its translation or a list of them.
        Raises `HpbgpuError` for a missing or damaged model, or a bad setting.
        """
        runtime = choose_runtime(device, backend, threads)
        engine = Engine.load(Path(model).expanduser(), runtime, search, plugins)
        return cls(engine, engine.read_glossary(glossary))

    def translate(
        self,
        lines: Iterable[str],
        *,
        input_format: InputFormat | Literal["html", "po", "xliff"] = "text",
        glossary: GlossarySource | None = None,
    ) -> list[str]:
        """The best translation of each line. An empty line gives an empty line.

        With `input_format="plf"` each line is a lattice. With `"conllu"` they are the lines of a
        CoNLL-U file, and each of its sentences gets a translation. With `"html"`, `"po"` or
        `"xliff"`, each item is a whole document. `glossary` adds terms for this call.
        """
        engine, terms = self._engine, self._engine.read_glossary(glossary, under=self._glossary)
        if input_format not in FILLED_FORMATS:
            return engine.best(engine.reader(input_format, terms).read_all(lines))
        if isinstance(lines, str | bytes):
            raise TypeError("pass a list of documents, not one string")

        def translate(texts: list[str]) -> list[str]:
            return engine.best(engine.reader("text", terms).read_all(texts))

        return [
            fill_text(
                document, input_format, engine.document_request(f"document {number}"), translate
            )
            for number, document in enumerate(lines, 1)
        ]

    def learn(self, sources: Iterable[str], targets: Iterable[str]) -> None:
        """Add corrected pairs to the model's folder. They are on the disk when this returns.

        Each source then gets its target, and their words and phrases serve other lines.
        """
        lines = checked_lines(sources), checked_lines(targets)
        if len(lines[0]) != len(lines[1]):
            raise HpbgpuError(
                f"There are {len(lines[0])} sources and {len(lines[1])} targets. Give one of each."
            )
        self._engine.adapter.learn(list(zip(*lines, strict=True)))

    def nbest(
        self,
        lines: Iterable[str],
        n: int,
        *,
        links: Literal["words", "tokens"] | None = None,
        input_format: InputFormat = "text",
        glossary: GlossarySource | None = None,
    ) -> list[list[Hypothesis]]:
        """Up to `n` distinct translations of each line, best first.

        `links` adds links between the space-separated words, or between the model's tokens.
        """
        if not 1 <= n <= MOST_NBEST:
            raise HpbgpuError(f"An n-best size of {n} is out of range. Use 1 to {MOST_NBEST}.")
        if links not in (None, "words", "tokens"):
            raise HpbgpuError(f'links={links!r} is not known. Use "words" or "tokens".')
        engine, terms = self._engine, self._engine.read_glossary(glossary, under=self._glossary)
        return engine.lists(engine.reader(input_format, terms).read_all(lines), n, links)
