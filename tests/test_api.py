"""The Python interface."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import hpbgpu


def test_public_names_are_few_and_documented():
    names = ["HpbgpuError", "Hypothesis", "OrientationClassifier", "Translator", "train"]
    assert hpbgpu.__all__ == names
    methods = [name for name in vars(hpbgpu.Translator) if not name.startswith("_")]
    assert methods == ["load", "translate", "learn", "nbest"]
    assert all(getattr(hpbgpu, name).__doc__ for name in hpbgpu.__all__)
    assert all(getattr(hpbgpu.Translator, name).__doc__ for name in methods)


def test_threads_may_share_a_translator(train, corpus, tmp_path):
    data, small = {"alignment": None}, {"grammar.max_span": 4, "align.method": "fast_align"}
    model = train(tmp_path / "raw", data, text="raw", reordering="relfreq", **small)
    lines = (corpus / "test.de").read_text("utf-8").replace(" .", ".").splitlines()
    expected = hpbgpu.Translator.load(model, threads=1).nbest(lines, 3, links="words")
    shared = hpbgpu.Translator.load(model, threads=2)
    with ThreadPoolExecutor(6) as pool:
        found = pool.map(lambda line: shared.nbest([line], 3, links="words")[0], lines * 2)
        assert list(found) == expected * 2


def test_mistakes_are_explained(model, train, tmp_path):
    translator = hpbgpu.Translator.load(model)
    with pytest.raises(TypeError, match="list of lines"):
        translator.translate("der mann")
    with pytest.raises(TypeError, match="line 2 is float"):
        translator.translate(["der mann", float("nan")])
    with pytest.raises(hpbgpu.HpbgpuError, match=r"Did you mean search\.pop_limit"):
        hpbgpu.Translator.load(model, search={"poplimit": 5})
    with pytest.raises(hpbgpu.HpbgpuError, match=r"Did you mean lm\.order"):
        train(tmp_path, lm={"ordre": 3})


def test_a_section_of_ones_own_is_a_dictionary(train, tmp_path):
    with pytest.raises(hpbgpu.HpbgpuError, match=r"absent\.Network"):
        train(tmp_path, reordering="custom", custom={"network": {"_target_": "absent.Network"}})


def test_numpy_numbers_and_any_path_can_be_settings(train, tmp_path):
    model = train(tmp_path / "caf\udce9", reordering="none", lm={"order": np.int64(2)})
    assert hpbgpu.Translator.load(model).translate(iter(["mann\n", ""])) == ["man", ""]
