"""A real Dask scheduler with two workers, all on 127.0.0.1 and with no dashboard."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import distributed
import psutil
import pytest

import hpbgpu
from hpbgpu.core.parallel import cluster as clusters
from hpbgpu.core.parallel.payloads import Payload
from hpbgpu.core.streaming import workspace

ROOT = Path(__file__).parents[2]
PRIVATE = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
ONE_THREAD = ["--no-nanny", "--nthreads", "1", "--memory-limit", "0"]


class Servers:
    def __init__(self, folder):
        self.folder, self.processes = folder, []
        self.scheduler = self._start("scheduler", "--port", "0")

    def _start(self, kind, *options):
        quiet = {"DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "0", "OMP_NUM_THREADS": "1"}
        module = [
            sys.executable,
            ROOT / "tests" / "support" / "loopback.py",
            f"distributed.cli.dask_{kind}",
        ]
        with open(self.folder / f"{len(self.processes)}.log", "w") as log:
            process = subprocess.Popen(
                [*module, *PRIVATE, "--scheduler-file", self.folder / "scheduler.json", *options],
                cwd=self.folder,
                env=os.environ | quiet | {"PYTHONPATH": str(ROOT)},
                stderr=log,
            )
        self.processes.append(process)
        return process

    @property
    def address(self):
        while self.scheduler.poll() is None:
            try:
                return json.loads((self.folder / "scheduler.json").read_text())["address"]
            except (OSError, ValueError):
                time.sleep(0.1)
        raise AssertionError((self.folder / "0.log").read_text())

    def add_workers(self, count):
        for _ in range(count):
            self._start("worker", *ONE_THREAD, "--local-directory", self.folder)
        with self.client() as client:
            client.wait_for_workers(count, timeout=300)

    def client(self):
        return distributed.Client(self.address, timeout=120, set_as_default=False)

    @property
    def settings(self):
        return ["executor=dask", f"executor.address={self.address}", "executor.timeout=120"]


@contextmanager
def running(folder):
    servers = Servers(folder)
    try:
        yield servers
    finally:
        for process in servers.processes:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    with running(tmp_path_factory.mktemp("dask")) as started:
        started.add_workers(2)
        yield started


@pytest.fixture
def training(corpus):
    data = [f"data.{name}={corpus / name}" for name in ("train", "dev", "test")]
    data += ["data.source=de", "data.target=en", "text=tokenized", "device=cpu", "threads=1"]
    aligning = ["align.method=fast_align", "align.block_words=2000"]
    return ["train", *data, *aligning, "reordering=relfreq", "tuning.rounds=1"]


def outcome(folder):
    manifest = json.loads((folder / "manifest.json").read_text())
    return manifest["parts"], manifest["features"], (folder / "test.hyp").read_text()


def tasks_run(servers):
    with servers.client() as client:
        return client.run(lambda dask_worker: dask_worker.state.executed_count)


def test_they_listen_on_the_loopback_alone(servers):
    connections = [
        connection
        for p in servers.processes
        for connection in psutil.Process(p.pid).net_connections()
    ]
    assert {connection.laddr.ip for connection in connections} == {"127.0.0.1"}


def test_decoding_gives_the_same_lists_and_links(servers, model, corpus, command):
    decode = ["decode", f"model={model}", f"input={corpus}/test.de"]
    for extra in ([], ["nbest.size=3", "nbest.links=true", "search.pop_limit=7"]):
        before = tasks_run(servers)
        status, output, errors = command(*decode, *extra, *servers.settings)
        assert status == 0, errors
        assert output == command(*decode, *extra)[1] and output.count("\n") >= 20
        assert sum(tasks_run(servers).values()) >= sum(before.values()) + 2


def test_aligning_gives_the_same_links(servers, corpus, command):
    align = ["align", f"data.train={corpus}/train", "data.source=de", "data.target=en"]
    align += ["align.method=fast_align", "align.block_words=2000"]
    before = sum(tasks_run(servers).values())
    assert command(*align, *servers.settings)[:2] == (0, command(*align)[1])
    assert sum(tasks_run(servers).values()) >= before + 2


def test_a_workers_error_comes_back_as_it_is(servers, tmp_path):
    with clusters.connected(servers.address, 120, None, 2**40) as cluster:
        unseen = Payload("key", tmp_path / "elsewhere.payload")
        with pytest.raises(hpbgpu.HpbgpuError, match=r"can't see .*elsewhere.* Put cache="):
            list(cluster.stream(Payload.open, [unseen]))
        with pytest.raises(hpbgpu.HpbgpuError, match="Install the same release"):
            list(cluster.stream(Payload.open, [unseen._replace(version="0.0.1")]))
        assert list(cluster.stream(partial(pow, 2), range(30))) == [2**n for n in range(30)]


def test_training_gives_the_same_model_though_a_worker_is_killed(
    servers, training, command, tmp_path, monkeypatch
):
    assert command(*training, f"model={tmp_path}/local/model")[0] == 0
    monkeypatch.setattr(workspace, "_MOST_BLOCK", 2**18)  # so that arrays go by reference
    mark, before = tmp_path / "killed", tasks_run(servers)

    def die_while_counting(counter=str(mark)):
        """Runs on each worker. The first to index some pairs dies with the task in hand."""
        from hpbgpu.grammar.index import building

        count = building.records_of

        def counted(*chunk):
            try:
                open(counter, "x").close()
            except FileExistsError:
                return count(*chunk)
            os.kill(os.getpid(), signal.SIGKILL)

        building.records_of = counted

    with servers.client() as client:
        client.run(die_while_counting)
    spread, stream = set(), clusters.Cluster.stream

    def watched(self, work, tasks):
        spread.add(getattr(getattr(work, "func", work), "__name__", "translate"))
        return stream(self, work, tasks)

    monkeypatch.setattr(clusters.Cluster, "stream", watched)
    status, _, errors = command(*training, *servers.settings, f"model={tmp_path}/dask/model")
    assert status == 0, errors
    assert outcome(tmp_path / "dask" / "model") == outcome(tmp_path / "local" / "model")
    assert spread >= {
        "_align",
        "_sort",
        "_index_pairs",
        "_sum",
        "_stored",
        "_extract",
        "decode_some",
        "_translate",
    }
    assert [process.poll() for process in servers.processes].count(-signal.SIGKILL) == 1
    ((survivor, count),) = tasks_run(servers).items()
    assert count > before[survivor] and not list(tmp_path.rglob("*.spill"))


def test_a_scheduler_that_is_lost_is_named(servers):
    """It is the last to use the servers."""
    with clusters.connected(servers.address, 5, None, 2**40) as cluster:
        results = cluster.stream(time.sleep, [0, 600])
        next(results)
        servers.scheduler.kill()
        with pytest.raises(hpbgpu.HpbgpuError, match=r"scheduler at tcp://127.0.0.1:\d+ was lost"):
            next(results)


@pytest.fixture
def held():
    """A port of our own, where no scheduler can be."""
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        yield listener


@pytest.mark.parametrize("listens", [False, True], ids=["refusing", "silent"])
def test_a_scheduler_that_cannot_be_reached_is_a_clear_error(
    listens, held, training, command, tmp_path
):
    if listens:
        held.listen()
    address = f"executor.address=tcp://127.0.0.1:{held.getsockname()[1]}"
    status, _, errors = command(
        *training, "executor=dask", address, "executor.timeout=0.5", f"model={tmp_path}/m"
    )
    assert status == 1 and f"No Dask scheduler answered at {address} within 0.5 s" in errors
    assert "Traceback" not in errors and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("executor=dask", "needs the scheduler's address"),
        ("executor.address=tcp://{}", "Add executor=dask"),
        ("executor=spark", "Use one of: local, dask"),
        ("executor=dask executor.address=ftp://{}", "is not a scheduler's address"),
    ],
)
def test_mistakes_are_explained(settings, message, held, training, command, tmp_path):
    typed = settings.format(f"127.0.0.1:{held.getsockname()[1]}").split()
    status, _, errors = command(*training, *typed, f"model={tmp_path}/m")
    assert status == 1 and message in errors


def test_python_takes_the_same_settings(held, train, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    address = {"executor.address": f"tcp://127.0.0.1:{held.getsockname()[1]}"}
    with pytest.raises(hpbgpu.HpbgpuError, match=r"pip install '\.\[dask\]'"):
        train(tmp_path / "m", executor="dask", **address)
