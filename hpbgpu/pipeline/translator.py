"""The public translator."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from hpbgpu.core.devices import Runtime, choose_runtime
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.schema import check_settings, unknown_setting
from hpbgpu.pipeline.folder import load_model
from hpbgpu.pipeline.model import Model
from hpbgpu.search.chart.decoder import ChartDecoder
from hpbgpu.search.settings import MOST_NBEST, SearchSettings
from hpbgpu.search.stream import BatchRunner
from hpbgpu.search.system import System
from hpbgpu.search.translations import Translations
from hpbgpu.text.lines import normalise

Item = TypeVar("Item")


@dataclass(frozen=True)
class Hypothesis:
    """One entry of an n-best list. `total` is the weighted sum of the feature values."""

    text: str
    features: dict[str, list[float]]
    total: float


class Translator:
    """Translates with a saved model. Make one with `load`; threads may share it."""

    def __init__(
        self, model: Model, system: System, search: SearchSettings, runtime: Runtime
    ) -> None:
        self._model, self._system, self._text = model, system, model.processor()
        self._runtime = runtime
        self._runner = BatchRunner(ChartDecoder(system, search, runtime))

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

        Raises `HpbgpuError` for a missing or damaged model, or a bad setting.
        """
        runtime = choose_runtime(device, backend, threads)
        loaded, system = load_model(Path(model).expanduser(), plugins)
        return cls(loaded, system, overridden(loaded.search, search or {}), runtime)

    def translate(self, lines: Iterable[str]) -> list[str]:
        """The best translation of each line. An empty line gives an empty line."""
        return [own[0] for own in self._decode(lines, 0, self._texts)]

    def nbest(self, lines: Iterable[str], n: int) -> list[list[Hypothesis]]:
        """Up to `n` distinct translations of each line, best first."""
        if not 1 <= n <= MOST_NBEST:
            raise HpbgpuError(f"An n-best size of {n} is out of range. Use 1 to {MOST_NBEST}.")
        return self._decode(lines, n, self._hypotheses)

    def _decode(
        self, lines: Iterable[str], size: int, read: Callable[[Translations], list[Item]]
    ) -> list[list[Item]]:
        if isinstance(lines, str):
            raise TypeError("pass a list of lines, not one string")
        sentences = [self._text.source_tokens(normalise(line)) for line in lines]
        results: list[list[Item]] = [[] for _ in sentences]

        def finish(numbers: list[int], found: Translations) -> None:
            for sentence, item in zip(found.sentences.tolist(), read(found), strict=True):
                results[numbers[sentence]].append(item)

        for _ in self._runner.run(sentences, size, finish):
            pass
        return results

    def _texts(self, found: Translations) -> list[str]:
        return list(map(self._text.target_text, found.tokens(self._system.target)))

    def _hypotheses(self, found: Translations) -> list[Hypothesis]:
        assert found.values is not None
        shares = zip(self._model.features, self._system.split(found.values).values(), strict=True)
        printed = {spec.name: values.tolist() for spec, values in shares if spec.printed}
        rows = zip(self._texts(found), found.totals.tolist(), *printed.values(), strict=True)
        return [
            Hypothesis(text, dict(zip(printed, own, strict=True)), total)
            for text, total, *own in rows
        ]


def overridden(settings: SearchSettings, changes: Mapping[str, Any]) -> SearchSettings:
    known = dataclasses.asdict(settings)
    for name in changes.keys() - known.keys():
        raise unknown_setting(f"search.{name}", [f"search.{key}" for key in known])
    changed = dataclasses.replace(settings, **{k: v for k, v in changes.items() if v is not None})
    check_settings(changed, "search.")
    return changed
