"""The shared mechanisms, against Python's own dictionaries and lists."""

import random
import threading
from typing import NamedTuple

import numpy as np
import pytest

from hpbgpu.core.arrays import Ragged
from hpbgpu.core.errors import DamageError
from hpbgpu.core.folders import replacing
from hpbgpu.core.hashing import check_perfect_table, group, hash_rows, perfect_table
from hpbgpu.core.parallel.workers import Workers
from hpbgpu.core.parts import Part
from hpbgpu.core.streaming.trie import first_symbols
from hpbgpu.core.trie import build_trie
from tests.support import readers
from tests.support.in_memory import index_substrings

KEYS = {
    "random": lambda count: np.random.default_rng(0).integers(-(2**62), 2**62, count),
    "consecutive": lambda count: np.arange(count),
    "high bits": lambda count: np.arange(count) << 32,
    "grid": lambda count: (np.arange(count) // 100 << 32) + np.arange(count) % 100,
}


def random_rows(seed, count=60, symbols=4):
    chance = random.Random(seed)
    return [chance.choices(range(symbols), k=chance.randrange(7)) for _ in range(count)]


@pytest.mark.parametrize("count", [0, 1, 7, 20_000])
@pytest.mark.parametrize("kind", KEYS)
def test_a_perfect_table_finds_its_keys_and_no_others(kind, count):
    import torch

    from hpbgpu.core.transfer import look_up

    keys, payloads = KEYS[kind](count + 500), np.arange(1, count + 1)
    pilots, slots = perfect_table(keys[:count], payloads)
    check_perfect_table(pilots, slots)
    found = look_up(*map(torch.from_numpy, (pilots, slots, keys)))
    assert found.tolist() == [*payloads.tolist(), *[0] * 500]
    assert len(slots) < 1.3 * count + 16


def test_a_perfect_table_refuses_equal_keys():
    with pytest.raises(ValueError, match="distinct"):
        perfect_table(np.array([3, 5, 3]), np.arange(3))


def test_a_leading_one_changes_a_rows_hash():
    assert len(set(hash_rows(*Ragged.from_rows([[1, 2], [2]])))) == 2


@pytest.mark.parametrize("count", [0, 1, 3000])
def test_equal_rows_are_grouped_in_order_of_appearance(count):
    rows, numbers = [tuple(2 * value for value in row) for row in random_rows(0, count)], {}
    expected = [numbers.setdefault(row, len(numbers)) for row in rows]
    groups, firsts = group(hash_rows(*Ragged.from_rows(rows)))
    assert groups.tolist() == expected
    assert firsts.tolist() == [expected.index(number) for number in range(len(numbers))]


@pytest.mark.parametrize("seed", range(3))
def test_a_trie_holds_each_prefix_once_and_in_order(seed):
    rows = random_rows(seed)
    text = Ragged.from_rows(rows)
    trie, nodes = build_trie(text.values, text.offsets[:-1], text.lengths, 5)
    trie.check(5)
    prefixes = {tuple(row[:end]) for row in rows for end in range(7)} | {(s,) for s in range(5)}
    spelled = list(map(tuple, readers.rows_of(trie.sequences(np.arange(trie.size)))))
    assert spelled == sorted(prefixes, key=lambda row: (len(row), row))
    assert [list(spelled[node]) for node in nodes] == rows
    assert trie.depths().tolist() == list(map(len, spelled))
    assert first_symbols(trie)[1:].tolist() == [row[0] for row in spelled[1:]]
    node_of = {row: node for node, row in enumerate(spelled)}
    assert trie.suffixes().tolist() == [node_of.get(row[1:], -1) for row in spelled]


def test_substrings_are_indexed_and_stop_at_the_end_of_a_row():
    rows = random_rows(3)
    trie, nodes = index_substrings(Ragged.from_rows(rows), 3, 4)
    tails = [row[start:] for row in rows for start in range(len(row))]
    for length in range(4):
        found = readers.rows_of(trie.sequences(nodes[: len(tails), length]))
        assert found == [tail[:length] if length <= len(tail) else [] for tail in tails]


def test_ragged_rows_are_taken_and_joined():
    rows, chosen = random_rows(4), np.array([5, 0, 5, 59])
    joined = Ragged.concatenate([Ragged.from_rows(rows).take(chosen), Ragged.from_rows([[], [9]])])
    assert readers.rows_of(joined) == [*(rows[row] for row in chosen), [], [9]]


class Record(NamedTuple):
    text: Ragged
    empty: np.ndarray
    matrix: np.ndarray


def a_part(first=1, meta="ü", dtype=np.float32):
    matrix = np.arange(6, dtype=dtype).reshape(2, 3).T
    return Part.of({"note": meta}, own=Record(Ragged.from_rows([[first], []]), np.zeros(0), matrix))


def test_a_part_comes_back_as_it_was_saved(tmp_path):
    a_part().save(tmp_path)
    part = Part.open(tmp_path)
    part.verify()
    record = part.record("own", Record)
    assert (part.meta, part.digest()) == ({"note": "ü"}, a_part().digest())
    assert readers.rows_of(record.text) == [[1], []] and record.empty.shape == (0,)
    assert record.matrix.tolist() == [[0, 3], [1, 4], [2, 5]]
    record.matrix[:] = 0
    Part.open(tmp_path).verify()  # writing to a mapped array leaves its file alone


def test_a_digest_follows_values_types_and_notes():
    different = a_part(), a_part(first=2), a_part(meta="u"), a_part(dtype=np.int32)
    assert len({part.digest() for part in different}) == 4


@pytest.mark.parametrize("array", [np.zeros(6, np.float32), np.array([{}], object)], ids=str)
def test_a_file_of_another_shape_or_a_pickle_is_damage(tmp_path, array):
    a_part().save(tmp_path)
    np.save(tmp_path / "own.matrix.npy", array)
    with pytest.raises(DamageError, match=r"own\.matrix\.npy"):
        Part.open(tmp_path)


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "file") as stream:
        stream.write("new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_workers_keep_the_order_and_read_only_a_little_ahead():
    second_done, tasks = threading.Event(), iter(range(1000))

    def work(task):
        assert task or second_done.wait(60)
        second_done.set()
        return task

    results = Workers(2).stream(work, tasks)
    assert [next(results) for _ in range(3)] == [0, 1, 2] and next(tasks) < 20
