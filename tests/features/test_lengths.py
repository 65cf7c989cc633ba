"""The extra `lengths`, against sacreBLEU's own count of the written text."""

import numpy as np
import pytest
from sacrebleu.metrics import BLEU

from hpbgpu import HpbgpuError, Translator


@pytest.mark.parametrize("system", ["hiero", "phrase"])
def test_values_are_the_texts_lengths_less_the_usual_words(train, tmp_path, system):
    words = ["m+k+", "ik+", "ne", "xa+tsie", "tumini"]
    random = np.random.default_rng(0)
    targets = [" ".join(random.choice(words, 3)) for _ in range(30)]
    for suffix, lines in (("de", ["a b c"] * 30), ("en", targets), ("align", ["0-0 1-1 2-2"] * 30)):
        (tmp_path / f"train.{suffix}").write_text("\n".join(lines) + "\n")
    data = {"train": tmp_path / "train", "alignment": tmp_path / "train.align"}
    settings = {"system": system, "reordering": "none", "extras": "lengths"}
    model = train(tmp_path / "model", data, text="raw", **settings)

    def sizes(text):
        return np.array([len(BLEU().tokenizer(text).split()), len("".join(text.split()))])

    mean = sizes(" ".join(targets)) / 90
    [found] = Translator.load(model).nbest(["a b c a"], 20)
    truth = [(sizes(each.text) - 4 * mean) * [4, 1.5] for each in found]
    np.testing.assert_allclose([each.features["Lengths"] for each in found], truth, atol=1e-4)
    assert len(set(map(tuple, truth))) > 3
    with pytest.raises(HpbgpuError, match="extras=lengths does not fit text=tokenized"):
        train(tmp_path / "tokens", data, **settings)
