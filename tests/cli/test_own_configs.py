"""A user's own YAML files and config groups, and the overrides that Hydra's users know."""

import io
import sys
from pathlib import Path

import pytest
import yaml

from hpbgpu.core.errors import HpbgpuError
from tests.cli.test_named_settings import presets
from tests.cli.test_sweeps import elsewhere, planned  # noqa: F401


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())


def test_groups_of_ones_own_join_the_shipped_ones():
    write("mine/data/small.yaml", "train: corpus/small\nsource: no\ntarget: nan\n")
    write("mine/lm/short.yaml", "order: 2\n")
    write("mine/experiment/bare.yaml", "seed: 9\n")
    write("mine/model/notes.yaml", "a folder that is named like a setting: is no group\n")
    [run] = planned("--config-dir", "mine", "data=small", "lm=short", "+experiment=bare", "model=m")
    assert (run.data.train, run.data.source, run.data.target) == ("corpus/small", "no", "nan")
    assert (run.lm.order, run.seed, run.model) == (2, 9, "m")
    runs = planned("-m", "-cd", "mine", "data=glob(*)", "model=m")
    assert [(run.model, run.data.source) for run in runs] == [
        ("m/data=multi30k", "de"),
        ("m/data=small", "no"),
    ]


@pytest.mark.parametrize(
    ("file", "flags"),
    [
        ("mine.yaml", "--config-name mine"),
        ("a=1,b/mine.yml", "--config-name a=1,b/mine.yml"),
        ("conf/mine.yaml", "--config-path=conf -cn mine.yaml"),
        ("conf/train.yaml", "--config-path conf"),
        ("${x/train.yaml", "--config-dir ${x --config-name train"),
    ],
)
def test_a_plain_file_lies_under_groups_and_overrides(file, flags):
    write(file, "seed: 7\ntuner: pro\nlm: {order: 2}\nmodel: runs/${seed}\n")
    [run] = planned(*flags.split(), "experiment=xiao2011", "lm.order=5")
    assert (run.seed, run.tuner, run.lm.order, run.model) == (7, "mert", 5, "runs/7")


def test_a_file_may_choose_groups_and_have_variables():
    write("data/small.yaml", "train: ${root}/small\n")
    write("mine.yaml", "defaults: [data: small, _self_]\nroot: /corpora\n")
    assert planned("-cn", "mine")[0].data.train == "/corpora/small"
    assert planned("-cn", "mine", "root=/a (b)")[0].data.train == "/a (b)/small"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows(encoding):
    write("mine.yaml", "model: ü\r\nsearch:\r\n  beam: 3\r\n".encode(encoding))
    [run] = planned("-cn", "mine", name="decode")
    assert (run.model, run.search.beam) == ("ü", 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("threads: 1\nsearch:\n  baem: 3\n", r"line 3: .*Did you mean search.beam\?"),
        ("threads: 1\nmodle: m\n", r"line 2: .*Did you mean model\?"),
        ("search.beam: 3\n", "line 1: .*under `search:`"),
        ("\nthreads: one\n", "line 2: threads: .*'one'"),
        ("search: wide\n", "line 1: search is a section"),
        ("search:\n\tbeam: 3\n", "line 2: can't be read"),
        ("threads: 1\nthreads: 2\n", "line 2: .*duplicate"),
        ("threads=1\n", "line 1: holds no settings"),
        (b"threads: 1\nmodel: \xfc\n", "line 2: .*UTF-8"),
    ],
)
def test_a_mistake_in_a_file_is_named_with_its_line(text, message):
    write("mine.yaml", text)
    with pytest.raises(HpbgpuError, match=f"mine.yaml, {message}"):
        planned("--config-name", "mine", name="decode")


def test_a_file_names_settings_and_a_tilde_takes_them_back():
    write("mine.yaml", "maxent: {epochs: 2}\ndata: {test: t}\nlm: {order: 2}\n")
    assert presets("-cn", "mine") == ["none"]
    assert presets("-m", "-cn", "mine", "~maxent.epochs") == ["default"]
    [run] = planned("-cn", "mine", "~maxent.epochs", "~data.test", "~data.dev", "~lm")
    assert run == planned()[0]


def test_plus_sets_a_setting_or_adds_a_variable(caplog):
    [run] = planned("+seed=3", "++lm.order=2", "+tag=a b", "model=runs/${tag}-${lm.order}")
    assert (run.seed, run.model, caplog.text) == (3, "runs/a b-2", "")
    assert planned("+note=1") and "note is not a setting" in caplog.text
    for slip in ("+sede=3", "+lm.ordre=3", "~nothing"):
        with pytest.raises(HpbgpuError, match="is not a setting"):
            planned(slip)


@pytest.mark.parametrize(
    ("typed", "path"),
    [
        ("runs/$5 a=b (ü) #${seed}", "runs/$5 a=b (ü) #1"),
        ("${oc.env:RUNS,x}/${data.source}", "x/no"),
        (r"a\${seed}/${home}/${seed", "a${seed}/${home}/${seed"),
    ],
)
def test_a_path_interpolates_settings_and_is_otherwise_as_typed(typed, path):
    assert planned(f"model={typed}", "data.source=no")[0].model == path


def test_a_sweep_keeps_paths_that_tell_its_runs_apart(tmp_path):
    runs = planned("-m", "seed=1,2", "preset=fast", "model=runs/seed-${seed}/m")
    assert [run.model for run in runs] == ["runs/seed-1/m", "runs/seed-2/m"]
    assert {run.cache for run in runs} == {str(tmp_path / "runs/hpbgpu-cache")}
    runs = planned("-m", "preset=fast", "tuner=choice(pro)", "seed=2,3", "model=${tuner}")
    assert [run.model for run in runs] == [f"pro/preset=fast,seed={seed}" for seed in (2, 3)]


def test_every_run_of_a_sweep_from_a_file_gets_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"a\n")))
    write("mine.yaml", "output: o.${threads}\n")
    runs = planned("-m", "-cn", "mine", "threads=1,2", name="decode")
    assert [(run.output, bool(run.input)) for run in runs] == [("o.1", True), ("o.2", True)]


def test_a_model_is_never_put_in_hydras_temporary_folder(tmp_path):
    with pytest.raises(HpbgpuError, match=r"hydra\.run\.dir"):
        planned("model=${hydra:runtime.output_dir}")
    [run] = planned("model=${hydra:runtime.output_dir}", "hydra.run.dir=out")
    assert run.model == str(tmp_path / "out")


def test_a_sweep_can_be_shown(command, tmp_path):
    sweep = "train", "-m", "seed=2,3", "lm.order=range(2,4)", "model=a ${seed},b"
    hydra = yaml.safe_load(command(*sweep, "--cfg", "hydra")[1])["hydra"]
    assert (hydra["mode"], hydra["sweeper"]["params"]["seed"]) == ("MULTIRUN", "2,3")
    assert yaml.safe_load(command(*sweep, "--cfg", "job", "--resolve")[1])["model"] == "a 2"
    assert not list(tmp_path.iterdir())
