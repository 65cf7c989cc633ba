r"""Stored models must load and translate as they did. Don't make them again to pass.

They were made from the synthetic corpus, at the top of the checkout. Format 1:

    python -c 'from examples.synthetic_corpus import *; write_corpus(Path("runs/c"), {"t": 20})'
    python train.py model=tests/data/format-1 cache=runs/cache data.train=runs/c/t \
        data.alignment=runs/c/t.align data.source=de data.target=en tuner=none \
        'reordering=[relfreq,maxent]' grammar.max_span=3 lm.order=3 device=cpu
    python decode.py model=tests/data/format-1 input=tests/data/format-1.de \
        nbest.size=2 > tests/data/format-1.nbest
    rm tests/data/format-1/.hpbgpu.lock

Later formats likewise, with the settings that each manifest records. Format 4 learnt from
`format-4.tsv`, and translates `format-4.de`.
"""

import re
from pathlib import Path

import pytest

from hpbgpu.model.folder import read_manifest

DATA = Path(__file__).parents[1] / "data"
NUMBER = re.compile(r" -?\d[\d.e-]*")
PARTS = {
    "format-1": {"text", "relfreq", "maxent"},
    "format-2-phrase": {"msd", "preorder", "parser"},
    "format-2-block": {"swaps"},
    "format-2-syntax": {"suffix_array", "order", "fluency_tags", "fluency_counts"},
    "format-3": {"subwords", "classes", "joint", "forward", "backward", "inverse"},
    "format-4": {"text", "subwords"},
    "format-4-index": {"index", "classes", "joint", "neural", "span", "lengths", "memory"},
}


@pytest.mark.parametrize("name", PARTS)
def test_a_stored_model_translates_as_it_did(command, name):
    manifest = read_manifest(DATA / name)
    assert manifest["format"] == int(name.split("-")[1]) and PARTS[name] <= set(manifest["parts"])
    source = DATA / ("format-4.de" if "format-4" in name else "format-1.de")
    arguments = f"model={DATA / name}", f"input={source}", "nbest.size=2"
    status, found, _ = command("decode", *arguments)
    expected = (DATA / f"{name}.nbest").read_text("utf-8")
    assert status == 0 and NUMBER.sub("", found) == NUMBER.sub("", expected)
    numbers = [list(map(float, NUMBER.findall(text))) for text in (found, expected)]
    assert numbers[0] == pytest.approx(numbers[1], abs=1e-3)
