r"""A stored model of format 1 must load and translate as it did. Don't make it again to pass.

It was made from the synthetic corpus, at the top of the checkout:

    python -c 'from examples.synthetic_corpus import *; write_corpus(Path("runs/c"), {"t": 20})'
    python train.py model=tests/data/format-1 cache=runs/cache data.train=runs/c/t \
        data.alignment=runs/c/t.align data.source=de data.target=en tuner=none \
        'reordering=[relfreq,maxent]' grammar.max_span=3 lm.order=3 device=cpu
    python decode.py model=tests/data/format-1 input=tests/data/format-1.de \
        nbest.size=2 > tests/data/format-1.nbest
    rm tests/data/format-1/.hpbgpu.lock
"""

import re
from pathlib import Path

import pytest

from hpbgpu.pipeline.folder import read_manifest

MODEL = Path(__file__).parent / "data" / "format-1"
NUMBER = re.compile(r" -?\d[\d.e-]*")


def test_a_model_of_format_1_translates_as_it_did(command):
    manifest = read_manifest(MODEL)
    assert manifest["format"] == 1 and {"text", "relfreq", "maxent"} <= set(manifest["parts"])
    status, found, _ = command("decode", f"model={MODEL}", f"input={MODEL}.de", "nbest.size=2")
    expected = MODEL.with_suffix(".nbest").read_text("utf-8")
    assert status == 0 and NUMBER.sub("", found) == NUMBER.sub("", expected)
    numbers = [list(map(float, NUMBER.findall(text))) for text in (found, expected)]
    assert numbers[0] == pytest.approx(numbers[1], abs=1e-3)
