import os
import shutil
from functools import cache
from pathlib import Path

import pytest

import hpbgpu
from examples.synthetic_corpus import write_corpus
from hpbgpu.cli.main import main
from hpbgpu.core.parallel.gpus import why_unusable

ROOT = Path(__file__).parents[1]
pytest.register_assert_rewrite("tests.support")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and (why := why_unusable("cuda")):
        pytest.skip(why)


@pytest.fixture(scope="session")
def shared():
    """The folder of real corpora and peers' outputs. `CONTRIBUTING.md` describes it."""
    if not os.environ.get("HPBGPU_TEST_DATA"):
        pytest.skip("HPBGPU_TEST_DATA is not set")
    return Path(os.environ["HPBGPU_TEST_DATA"]).resolve()


@pytest.fixture(scope="session")
def corpus(tmp_path_factory):
    """A folder with train, dev and test, each as .de, .en and .align."""
    folder = tmp_path_factory.mktemp("corpus")
    write_corpus(folder, {"train": 200, "dev": 20, "test": 20})
    return folder


@pytest.fixture(scope="session")
def train(corpus, tmp_path_factory):
    """train(folder, **settings) trains on `corpus`, untuned unless asked, with a shared cache."""
    stages = tmp_path_factory.mktemp("cache")

    def run(folder, data=(), **settings):
        usual = {"train": corpus / "train", "dev": corpus / "dev", "source": "de", "target": "en"}
        usual |= {"alignment": corpus / "train.align", **dict(data)}
        defaults = {"text": "tokenized", "tuner": "none", "cache": stages, "device": "cpu"}
        hpbgpu.train(model=folder, data=usual, **(defaults | settings))
        return Path(folder)

    return run


@pytest.fixture(scope="session")
def model(train, tmp_path_factory):
    """A model with `reordering=maxent`. Use `model_copy` to change it."""
    return train(tmp_path_factory.mktemp("models") / "maxent", reordering="maxent")


@pytest.fixture(scope="session")
def worlds(tmp_path_factory):
    """worlds("maxent") is a `generated.World` with that reordering model, trained once."""
    from tests.support import generated

    settings = {"max_span": 8, "grammar": {"max_span": 6, "max_rules": 8}}
    return cache(
        lambda name: generated.trained_world(tmp_path_factory.mktemp(name), 5, name, **settings)
    )


@pytest.fixture
def gpu(tmp_path, monkeypatch):
    """The stand-in for `cuda:0`. What `auto` measures on it stays out of the user's cache."""
    from tests.support.gpu import stand_in

    monkeypatch.setattr("hpbgpu.core.parallel.speeds.user_cache", lambda: tmp_path / "home")
    with stand_in() as device:
        yield device


@pytest.fixture
def model_copy(model, tmp_path):
    return Path(shutil.copytree(model, tmp_path / "copy"))


@pytest.fixture
def command(capsys):
    """command("decode", "model=…") runs in this process: (status, standard output, errors)."""

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def raw_model(train, tmp_path_factory):
    """A model of raw text, with `preset=fast`."""
    folder = tmp_path_factory.mktemp("models") / "raw"
    return train(folder, {"alignment": None}, text="raw", preset="fast")
