"""The public translator."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.parallel.runtime import choose_runtime
from hpbgpu.settings.search import MOST_NBEST
from hpbgpu.translation.engine import Engine
from hpbgpu.translation.inputs import InputFormat
from hpbgpu.translation.outputs import Hypothesis


class Translator:
    """Translates with a saved model. Make one with `load`; threads may share it."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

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
        return cls(Engine.load(Path(model).expanduser(), runtime, search, plugins))

    def translate(self, lines: Iterable[str], *, input_format: InputFormat = "text") -> list[str]:
        """The best translation of each line. An empty line gives an empty line.

        With `input_format="plf"` each line is a lattice. With `"conllu"` they are the lines of a
        CoNLL-U file, and each of its sentences gets a translation.
        """
        return self._engine.best(self._engine.reader(input_format).read_all(lines))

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
        return self._engine.lists(self._engine.reader(input_format).read_all(lines), n, links)
