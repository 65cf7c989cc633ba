"""Every row of the catalog trains, saves, loads and decodes on a CPU and a GPU, or is refused."""

import pytest

from hpbgpu import HpbgpuError, Translator
from hpbgpu.catalog import METHODS, SYSTEMS
from hpbgpu.settings.commands import TrainSettings
from hpbgpu.stages.recipe import Recipe
from hpbgpu.training.plan import validate
from tests.support import treebanks
from tests.support.gpu import stand_in
from tests.support.model_oracles import PLUGINS, TINY_NETWORKS
from tests.support.pretrained import save_network

CHOSEN = [method for method in METHODS if method.setting]


def label(method):
    return f"{method.setting}={method.name}"


def test_names_and_kinds_are_unique_and_sections_exist():
    kinds = [kind for method in METHODS for kind in method.kinds]
    assert len(set(kinds)) == len(kinds) and len(set(map(label, METHODS))) == len(METHODS)
    for method in METHODS:
        assert isinstance(method.load_recipe(), Recipe) and set(method.systems) <= set(SYSTEMS)
        assert set(method.sections) <= set(vars(TrainSettings()))


@pytest.mark.parametrize("method", CHOSEN, ids=label)
def test_a_method_is_refused_by_the_systems_that_it_does_not_fit(method):
    for system in set(SYSTEMS) - set(method.systems):
        settings = TrainSettings(system=system, preset="none")
        section, _, name = method.setting.rpartition(".")
        setattr(getattr(settings, section) if section else settings, name, method.name)
        with pytest.raises(HpbgpuError, match=f"{label(method)} does not fit system={system}"):
            validate(settings, ())


@pytest.fixture(scope="module")
def treebank(tmp_path_factory):
    return treebanks.write_treebank(tmp_path_factory.mktemp("trees") / "de.conllu")


@pytest.mark.parametrize("method", CHOSEN, ids=label)
def test_a_method_translates_alike_on_both_backends(method, train, corpus, treebank, tmp_path):
    small = {"epochs": 1, "hidden": 8, "classes": 3}
    settings = TINY_NETWORKS | {"joint": small, "sequence": small, "parser": treebanks.TINY}
    settings |= {"system": method.systems[0], "reordering": "none", "grammar.max_span": 4}
    if method.setting == "fluency.normalise":
        settings["fluency.features"] = "words"
    if method.name == "transformer":
        settings["transformer"] = {"epochs": 1, "hidden": 8, "encoder_layers": 1}
    if method.name == "pretrained":
        save_network(tmp_path / "network")
        settings |= {"pretrained.model": str(tmp_path / "network"), "rescoring.size": 5}
    data = {"treebank": treebank, "target_treebank": treebank}
    if "data.alignment" in method.conflicts:
        data["alignment"] = None
    if "text=tokenized" in method.conflicts:
        settings["text"], data["alignment"] = "raw", None
    folder = train(tmp_path / "model", data, **settings | {method.setting: method.name})

    lines = (corpus / "test.de").read_text("utf-8").splitlines()[:3]
    compiled = Translator.load(folder, device="cpu", plugins=PLUGINS).nbest(lines, 1)
    with stand_in():
        tensors = Translator.load(folder, device="cuda", plugins=PLUGINS).nbest(lines, 1)
    for [first], [second] in zip(compiled, tensors, strict=True):
        assert first.text and first.total == pytest.approx(second.total, abs=1e-3)
