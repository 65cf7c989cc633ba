"""The decoder that a model needs."""

from __future__ import annotations

from hpbgpu.core.devices import Runtime
from hpbgpu.pipeline.model import Model
from hpbgpu.search.chart.decoder import ChartDecoder
from hpbgpu.search.decoder import Decoder
from hpbgpu.search.settings import SearchSettings
from hpbgpu.search.system import System


def make_decoder(model: Model, system: System, search: SearchSettings, runtime: Runtime) -> Decoder:
    if model.decoder == "chart":
        return ChartDecoder(system, search, runtime)
    from hpbgpu.search.stack.decoder import StackDecoder

    return StackDecoder(system, search, runtime)
