"""Working within `memory=`: the same results in blocks and from files, and clear refusals."""

import json
import os
import shutil
import sys
from collections import Counter, namedtuple
from pathlib import Path

import numpy as np
import pytest
from filelock import FileLock

import hpbgpu
from hpbgpu.align import in_blocks as aligning
from hpbgpu.align.aligner import align
from hpbgpu.core import memory, parts
from hpbgpu.core.arrays import Ragged
from hpbgpu.core.hashing import perfect_table
from hpbgpu.core.mapped import file_of
from hpbgpu.core.parallel.workers import Workers
from hpbgpu.core.parts import Part
from hpbgpu.core.streaming import workspace as spaces
from hpbgpu.core.streaming.external_sort import Ranking
from hpbgpu.core.streaming.hash_table import large_perfect_table
from hpbgpu.core.streaming.shards import ShardedBlock, Shards
from hpbgpu.core.streaming.trie import first_children, first_symbols, grow_substrings, suffixes
from hpbgpu.core.streaming.workspace import Column, Workspace, some_rows
from hpbgpu.corpus.preparing import load_data
from hpbgpu.corpus.stored_lines import StoredLines
from hpbgpu.grammar.table import child_offsets
from hpbgpu.model import checked
from hpbgpu.reordering.orientation.instances import Instances
from hpbgpu.reordering.orientation.tables import large_frequencies
from hpbgpu.settings.commands import DataSettings, TrainSettings
from hpbgpu.settings.tables import AlignSettings
from hpbgpu.stages.upkeep import spill_folder
from hpbgpu.training import resources
from tests.support.in_memory import count_frequencies, index_substrings

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")


@pytest.fixture
def tight(tmp_path):
    """Blocks of 5 kB, windows of 4 kB, and files for arrays of over 250 bytes."""
    return Workspace(tmp_path / "spill", 32_000)


@pytest.fixture
def random():
    return np.random.default_rng(7)


def manifest(folder):
    return json.loads((folder / "manifest.json").read_text())


def same(found, expected):
    return Part.of(own=found).digest() == Part.of(own=expected).digest()


def test_ranks_are_places_among_the_sorted_keys(tight, random):
    blocks = [random.integers(-300, 300, size) * 2**40 for size in (80, 0, 70, 1, 90)]
    blocks.append(np.zeros(75, np.int64))
    ranking, distinct = Ranking.of(np.copy, blocks, tight), sorted(set(np.concatenate(blocks)))
    assert len(list(ranking.distinct())) > 1
    assert np.concatenate(list(ranking.distinct())).tolist() == distinct
    for number, keys in enumerate(blocks):
        assert ranking.ranks(number).tolist() == list(map(distinct.index, keys))
    ranking.discard()
    assert not list(tight.folder.iterdir())


def test_each_shard_keeps_the_order_of_its_records(tight, random):
    values = random.integers(0, 1000, (6, 200))
    shards = Shards([ShardedBlock.partition(tight, block, block % 7, 9) for block in values])
    expected = [[v for v in values.ravel() if v % 7 == shard] for shard in range(9)]
    assert [shard.tolist() for shard in shards.by_shard(range(2, 9))] == expected[2:]
    blocks = list(shards.in_blocks(3, tight, 100))
    assert len(blocks) > 1 and np.concatenate(blocks).tolist() == expected[3]
    counts, answers = (
        Counter(values.ravel()),
        shards.map_shards(lambda v: np.bincount(v)[v], tight, 16),
    )
    in_block = sorted(values[4], key=lambda value: value % 7)
    assert answers.read(range(4, 5)).tolist() == [counts[value] for value in in_block]


def test_a_file_is_read_and_written_at_random_in_windows(tight, random):
    plain, rows, amounts = np.zeros(3000), random.integers(0, 3000, 5000), random.random(5000)
    mapped = tight.zeros(3000, np.float64)
    tight.add(mapped, rows, amounts)
    np.add.at(plain, rows, amounts)
    tight.put(mapped, rows[:50], -1)
    plain[rows[:50]] = -1
    assert file_of(mapped) and np.array_equal(tight.take(mapped, rows), plain[rows])
    del mapped
    assert not list(tight.folder.iterdir())


def test_a_column_is_saved_without_a_copy_and_numpy_reads_it(tight, random, tmp_path):
    column, rows = Column(tight, np.int32, 3), random.integers(0, 99, (500, 3))
    for some in np.array_split(rows, 40):
        column.append(some)
    array = column.finish()
    Part.of(whole=array, end=array[400:]).save(tmp_path / "part")
    assert (tmp_path / "part" / "whole.npy").samefile(file_of(array).path)
    assert np.array_equal(np.load(tmp_path / "part" / "whole.npy"), rows)
    assert np.array_equal(np.load(tmp_path / "part" / "end.npy"), rows[400:])


def test_a_trie_in_blocks_is_the_trie_in_memory(tight, random):
    text = Ragged.from_rows([random.integers(0, 6, n).tolist() for n in random.integers(0, 9, 90)])
    trie, table = index_substrings(text, 5, 6)
    (grown, nodes), blocks = grow_substrings(text, 5, 6, tight)
    assert len(blocks) > 3 and same(grown, trie)
    found = np.concatenate(
        [np.column_stack([kept.read() for kept in by_depth]) for by_depth in nodes]
    )
    assert np.array_equal(found, table[:-1, 1:])
    assert np.array_equal(suffixes(grown, tight), trie.suffixes())
    assert np.array_equal(first_symbols(grown, tight), first_symbols(trie))
    assert np.array_equal(first_children(grown, tight), child_offsets(trie))


def test_a_perfect_table_in_blocks_is_the_one_in_memory(tight, random):
    entries = np.column_stack([random.choice(2**50, 700, replace=False), np.arange(700)])
    found = large_perfect_table(lambda: np.array_split(entries, 9), 700, tight)
    assert all(map(np.array_equal, found, perfect_table(*entries.T.copy())))


def test_relative_frequencies_in_blocks_are_those_in_memory(model, train, tmp_path):
    cache = Path(manifest(model)["record"]["settings"]["cache"])
    instances = Part.open(next(cache.glob("instances-*[0-9a-f]"))).record("instances", Instances)
    rows = np.flatnonzero(np.repeat(~instances.held_out(), instances.blocks.lengths))
    found = large_frequencies(instances, False, Workspace(tmp_path, 10**6))
    assert same(found, count_frequencies(instances, rows))


def test_stored_lines_are_a_list_of_lines(tight):
    lines = ["a ü", "", "語\u2028語 \r x", *(f"line {n}" for n in range(60))]
    stored = StoredLines(
        ["".join(f"{line}\n" for line in s) for s in (lines[:9], lines[9:])], tight
    )
    assert list(stored) == lines and len(list(stored.blocks())) > 2
    assert (stored[2], stored[-1], stored[1::20]) == (lines[2], lines[-1], lines[1::20])
    assert list(stored.resized(20)) == lines[:20] and list(stored.resized(65)) == [*lines, "", ""]


@pytest.mark.parametrize(
    "settings",
    [
        {"reordering": ["maxent", "rule", "huck", "path"], "grammar": {"max_span": 6}},
        {"system": "phrase", "reordering": "msd", "lm": {"order": 3}},
        {"reordering": "maxent", "grammar": {"max_span": 6}},
    ],
    ids=["table", "phrase", "index"],
)
def test_spilling_and_threads_change_no_part(settings, train, corpus, tmp_path, monkeypatch):
    monkeypatch.setattr("hpbgpu.grammar.extract.CHUNK_WORDS", 200)
    monkeypatch.setattr("hpbgpu.grammar.extract.SHARD_PHRASES", 900)
    settings = {**settings, "data": {"max_length": 12}, "maxent": {"epochs": 1}}
    settings["lm.text"] = corpus / "dev.en"
    whole = train(tmp_path / "whole", cache=tmp_path / "a", threads=1, **settings)
    monkeypatch.setattr(spaces, "_MOST_BLOCK", 2**16)
    monkeypatch.setattr(Workspace, "window", 2**13)
    paths, new_path = [], Workspace.new_path
    monkeypatch.setattr(
        Workspace, "new_path", lambda workspace: paths.append(new_path(workspace)) or paths[-1]
    )
    spilled = train(tmp_path / "spilled", cache=tmp_path / "b", threads=2, memory="2GB", **settings)
    assert manifest(spilled)["parts"] == manifest(whole)["parts"]
    assert len(paths) > 100 and not list(tmp_path.glob("b/run-*"))
    stages = manifest(spilled)["record"]["stages"]
    cost = stages.get("index") or stages["grammar"]
    assert cost["disk_mb"] >= cost["kept_mb"] > 0 and "memory_mb" in cost


def test_blocks_are_aligned_alone_and_a_stopped_run_goes_on(corpus, tmp_path, monkeypatch):
    files = DataSettings(f"{corpus}/train", source="de", target="en")
    data = load_data(TrainSettings(data=files, text="tokenized", tuner="none"))
    sides, settings = (data.source, data.target), AlignSettings("fast_align", block_words=1500)
    blocks, calls = aligning.blocks_of(*sides, settings), []
    assert len(blocks) > 2 and [pair for block in blocks for pair in block] == list(range(200))

    def stopping(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return align(*arguments)

    monkeypatch.setattr(aligning, "align", stopping)
    with pytest.raises(KeyboardInterrupt):
        aligning.align_in_blocks(*sides, settings, Workspace(), tmp_path)
    links = aligning.align_in_blocks(*sides, settings, Workspace(workers=Workers(2)), tmp_path)
    assert len(calls) == len(blocks) + 1
    last = align(*(some_rows(side, blocks[-1]) for side in sides), settings)
    assert links.rows == 200 and same(some_rows(links, blocks[-1]), last)


def test_a_block_too_large_to_align_is_refused_with_a_size_that_fits():
    side = Ragged.from_lengths(np.zeros(2_000_000, np.int32), np.full(100_000, 20))
    with pytest.raises(hpbgpu.HpbgpuError, match=r"4,000,000 words.*align\.block_words=2500000"):
        aligning.align_in_blocks(side, side, AlignSettings(), Workspace(budget=7 * 10**8))


@pytest.mark.parametrize(
    ("setting", "size"), [("2GB", 2e9), ("1.5 gib", 1.5 * 2**30), ("1200M", 1.2e9), ("1TB", 1e12)]
)
def test_sizes(setting, size):
    assert resources.memory_budget(setting) == size


@pytest.mark.parametrize("setting", ["2", "lots", "-2GB", "2 GB each", "300MB", "0GB"])
def test_a_bad_budget_is_refused_before_any_work(setting, train, tmp_path):
    with pytest.raises(hpbgpu.HpbgpuError, match=f"memory={setting} is .* memory=[12]GB"):
        train(tmp_path / "m", memory=setting)
    assert not list(tmp_path.iterdir())


def test_what_does_not_stream_is_refused_if_it_cannot_fit(train, tmp_path):
    with open(tmp_path / "lm.arpa", "wb") as stream:
        stream.truncate(10**9)  # it takes no room
    with pytest.raises(hpbgpu.HpbgpuError, match=r"lm.arpa takes about .* there is 2.0 GB"):
        train(tmp_path / "m", memory="2GB", lm={"arpa": tmp_path / "lm.arpa"})


@pytest.mark.parametrize(
    ("group", "limits"),
    [
        ("0::/jobs/7", {"jobs/memory.max": "3000000", "jobs/7/memory.max": "max"}),
        ("4:memory:/jobs/7\n3:cpu:/", {"memory/memory.limit_in_bytes": "3000000"}),
    ],
)
def test_a_control_groups_limit_counts(group, limits, tmp_path):
    assert memory.allowed_memory(tmp_path) > 3_000_000
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, text in {"proc/self/cgroup": group, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory.allowed_memory(tmp_path) == 3_000_000


def test_a_full_disk_is_refused_early_unless_all_is_cached(train, model, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(10**5))
    with pytest.raises(hpbgpu.HpbgpuError, match=r"need about \d+ MB of disk in .*cache="):
        train(tmp_path / "m", cache=tmp_path / "cache")
    assert not list(tmp_path.rglob("*.npy"))
    assert manifest(train(tmp_path / "m", reordering="maxent"))["parts"] == manifest(model)["parts"]


def test_the_scratch_files_of_killed_runs_go_and_those_of_live_ones_stay(tmp_path):
    for name in ("dead", "live"):
        (tmp_path / f"run-{name}.spill").mkdir()
    with FileLock(tmp_path / "run-live.lock"), spill_folder(tmp_path) as folder:
        assert set(tmp_path.glob("*.spill")) == {folder, tmp_path / "run-live.spill"}
    assert not folder.exists()


@pytest.fixture
def large_part(tmp_path):
    Part.of(values=np.ones(80 * 2**20, np.uint8)).save(tmp_path / "part")
    return tmp_path / "part"


@on_linux
def test_a_large_part_is_checked_without_filling_memory(large_part, monkeypatch):
    seen, crc32, before = [], parts.zlib.crc32, memory.resident()[1]
    monkeypatch.setattr(
        parts.zlib, "crc32", lambda *given: (crc32(*given), seen.append(memory.resident()[1]))[0]
    )
    part = checked.open_part(large_part)
    assert len(seen) == 5 and max(seen) - before < 30 * 2**20
    part.arrays["values"].max()
    assert memory.resident()[1] - before > 70 * 2**20
    memory.relieve(2**28)
    assert memory.resident()[1] - before < 10 * 2**20 and part.arrays["values"].min() == 1


def test_linking_a_checked_file_keeps_its_check_and_changing_it_does_not(
    large_part, tmp_path, monkeypatch
):
    checked.open_part(large_part)
    for name in ("a", "b"):
        (tmp_path / name).mkdir()
        shutil.copy(large_part / "part.json", tmp_path / name)
        checked.link_checked(large_part / "values.npy", tmp_path / name / "values.npy")
    with monkeypatch.context() as patch:
        patch.delattr(parts, "checksum")
        for folder in (large_part, tmp_path / "a", tmp_path / "b"):
            checked.open_part(folder)
    status = (large_part / "values.npy").stat()
    with open(large_part / "values.npy", "rb+") as stream:
        stream.seek(5000)
        stream.write(b"x")
    os.utime(large_part / "values.npy", ns=(status.st_atime_ns, status.st_mtime_ns))
    checked.link_checked(large_part / "values.npy", tmp_path / "another name")
    with pytest.raises(hpbgpu.HpbgpuError, match="does not match its checksum"):
        checked.open_part(tmp_path / "a")
