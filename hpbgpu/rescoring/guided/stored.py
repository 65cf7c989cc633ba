"""Opening a saved Transformer."""

from __future__ import annotations

import numpy as np

from hpbgpu.core.arrays import Array, check_array, require
from hpbgpu.neural.encoder import stored_weights
from hpbgpu.neural.weights import StoredNetwork
from hpbgpu.rescoring.guided.network import HEADS, TRANSLATIONS, Shape, Transformer
from hpbgpu.rescoring.guided.pieces import Pieces


def stored_transformer(arrays: dict[str, Array]) -> tuple[StoredNetwork[Transformer], Pieces]:
    arrays = dict(arrays)
    pieces = Pieces(arrays.pop("pieces"))
    hidden = stored_weights(arrays, "table", len(pieces), None).shape[1]
    lexicon = len(pieces), TRANSLATIONS
    check_array("its lexicon", arrays["translations"], np.int64, lexicon, (0, len(pieces)))
    encoder, decoder = (
        sum(name.startswith(side) and name.endswith(".attend") for name in arrays)
        for side in ("encoder.", "decoder.")
    )
    require(decoder > 0 and hidden % (2 * HEADS) == 0, "its Transformer has no usable shape")
    shape = Shape(len(pieces), hidden, encoder, decoder)
    return StoredNetwork(lambda: Transformer(shape), arrays), pieces
