"""The decoder that a model needs."""

from __future__ import annotations

from typing import TYPE_CHECKING

from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.model.description import Model
from hpbgpu.preorder.decoder import PreorderingDecoder
from hpbgpu.rescoring.decoder import RescoringDecoder
from hpbgpu.rescoring.recipe import second_pass
from hpbgpu.search.chart.decoder import ChartDecoder
from hpbgpu.search.decoder import Decoder
from hpbgpu.search.system import System
from hpbgpu.settings.search import SearchSettings

if TYPE_CHECKING:
    from hpbgpu.preorder.reorderers import Reorderer


def make_decoder(model: Model, system: System, search: SearchSettings, runtime: Runtime) -> Decoder:
    kind: type[Decoder] = ChartDecoder
    if model.decoder == "stack":
        from hpbgpu.search.stack.decoder import StackDecoder

        kind = StackDecoder
    decoder, reorderer = kind(system, search, runtime), model_reorderer(model, runtime)
    if model.rescoring:
        return RescoringDecoder(decoder, second_pass(model, system))
    return PreorderingDecoder(decoder, reorderer) if reorderer else decoder


def model_reorderer(model: Model, runtime: Runtime) -> Reorderer | None:
    """What puts the model's source text in order first, if anything does."""
    if not model.parts.keys() & {"preorder", "order"}:
        return None
    from hpbgpu.preorder.reorderers import load_reorderer

    return load_reorderer(model.parts, runtime)
