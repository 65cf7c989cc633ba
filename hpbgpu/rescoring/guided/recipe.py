"""The recipe of the extra `transformer`."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from hpbgpu.core.arrays import Array, check_array, require
from hpbgpu.core.errors import HpbgpuError
from hpbgpu.core.schema import check_settings
from hpbgpu.model.description import FeatureSpec, Model
from hpbgpu.model.loader import Loader
from hpbgpu.search.protocols import Proposer
from hpbgpu.search.sampling import Sampling
from hpbgpu.settings.features import RescoringSettings
from hpbgpu.stages.recipe import Needs, Recipe, Sizes
from hpbgpu.text.processors import load_processor

if TYPE_CHECKING:
    from hpbgpu.settings.commands import TrainSettings
    from hpbgpu.stages.run import Run

KIND, EDITS = "transformer", "Edits"
# The values of `NeuralSearch`, with their starting weights beside the network's 1.
_WEIGHTS = {
    "Transformer": 1.0,
    **{f"Posterior{order}": 0.4 for order in range(1, 5)},
    "Pieces": 0.7,
    "StrayJumps": -0.3,
    EDITS: 0.0,
}
_SHARE = 0.5  # the largest of those, beside search weights that sum to 1
_TRUSTS = 1, 0.5, 2, 4, 8  # factors on the posteriors' starting weights
_PIECES_A_WORD = 1.3
_FAINTEST = 0.01  # the beam counts the network with at least this share of the largest weight


class TransformerRecipe(Recipe):
    """The first feature's options are the search's: `beam`, `samples`, `sharpness`, and `guidance`
    for the weights with which it searches."""

    def check(self, settings: TrainSettings) -> None:
        if settings.transformer.hidden % 8:
            raise HpbgpuError(
                f"transformer.hidden={settings.transformer.hidden} is no multiple of 8. Use one."
            )

    def needs(self, settings: TrainSettings, sizes: Sizes) -> Needs:
        own, pieces = settings.transformer, _PIECES_A_WORD * sizes.tokens[1]
        squares = 8 * own.encoder_layers + 12 * own.decoder_layers
        rows = min(own.pieces, sum(sizes.vocabulary)) * (own.sampled + 1) / 2
        trainings = 2 if settings.lm.text and own.back_translated else 1
        passed = trainings * pieces * int(own.for_text(pieces).epochs)
        return Needs(operations=6 * own.hidden * (squares * own.hidden + rows) * passed)

    def train(self, run: Run, model: Model) -> list[FeatureSpec]:
        from hpbgpu.rescoring.guided.stages import transformer_stage

        model.parts[KIND] = transformer_stage(run)
        model.record.setdefault("sequence", {})[KIND] = model.parts[KIND].meta
        specs = [FeatureSpec(KIND, name, []) for name in _WEIGHTS]
        specs[0].options = dataclasses.asdict(run.settings.rescoring)
        del specs[0].options["size"]
        return with_guidance(specs, list(_WEIGHTS.values()))

    def load_proposer(self, loader: Loader, specs: Sequence[FeatureSpec]) -> Proposer:
        from hpbgpu.rescoring.guided.beam import Weights
        from hpbgpu.rescoring.guided.search import NeuralSearch
        from hpbgpu.rescoring.guided.stored import stored_transformer

        names = [spec.name for spec in specs if spec.kind == KIND]
        in_order = names == [spec.name for spec in specs[: len(_WEIGHTS)]] == list(_WEIGHTS)
        require(in_order, "the neural search has the wrong features")
        options = dict(specs[0].options)
        guidance = np.array(options.pop("guidance"), np.float64)
        check_array("the neural search's weights", guidance, np.float64, (len(_WEIGHTS),))
        try:
            check_settings(settings := RescoringSettings(**options), "rescoring.")
        except HpbgpuError as error:
            require(False, str(error).removesuffix("."))
        guidance /= max(guidance[0], _FAINTEST * np.abs(guidance).max()) or 1
        *posteriors, piece, jump = guidance[1:-1].tolist()
        return NeuralSearch(
            *stored_transformer(loader.parts[KIND].arrays),
            loader.target,
            load_processor(loader.parts.get("text")),
            Sampling(settings.samples, settings.sharpness),
            settings.beam,
            Weights(np.array(posteriors), piece, jump),
        )


def first_guidances() -> list[Array]:
    """Where tuning may start. A weak network needs far more of the forest, and a tuner's small
    steps don't get there: until the chart's translations win, each step changes next to nothing."""
    weights = np.array(list(_WEIGHTS.values()))
    is_posterior = np.char.startswith(list(_WEIGHTS), "Posterior")
    return [weights * np.where(is_posterior, factor, 1) for factor in _TRUSTS]


def with_guidance(specs: Sequence[FeatureSpec], guidance: list[float]) -> list[FeatureSpec]:
    """The features, searching with these weights. The second pass starts from the same."""
    scale = _SHARE / (max(map(abs, guidance)) or 1)
    specs = [
        dataclasses.replace(spec, weights=[scale * weight])
        for spec, weight in zip(specs, guidance, strict=True)
    ]
    specs[0].options = specs[0].options | {"guidance": guidance}
    return specs


TRANSFORMER = TransformerRecipe()
