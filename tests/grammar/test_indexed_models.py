"""Models with an indexed grammar: their settings, and what they translate and export."""

import gzip
from dataclasses import replace

import numpy as np
import pytest

import hpbgpu
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.model.kept_tables import KeptTables
from hpbgpu.search.chart.decoder import ChartDecoder
from hpbgpu.translation.assembly import load_model

SMALL = {"max_span": 4, "max_rules": 0}


@pytest.fixture(scope="module")
def sentences(corpus):
    return [line.split() for line in (corpus / "test.de").read_text("utf-8").splitlines()]


@pytest.mark.parametrize("backend", ["compiled", "torch"])
def test_a_table_for_each_batch_translates_as_one_table_does(model, sentences, backend):
    loaded, system = load_model(model)
    assert not len(system.table.targets)
    whole = replace(system, table=system.table_for(sentences, 30), rule_source=None)
    one, each = (ChartDecoder(s, loaded.search, Runtime(backend=backend)) for s in (whole, system))
    for some in sentences[:1], sentences[1:6], [[], ["unseen"]]:
        expected, found = one.decode(some, 5), each.decode(some, 5)
        assert found.tokens(system.target) == expected.tokens(system.target)
        assert np.allclose(found.values, expected.values, atol=1e-4)


def test_an_export_has_the_rules_of_full_extraction(train, command, tmp_path):
    def rules(storage):
        model = train(tmp_path / storage, reordering="none", grammar=SMALL | {"storage": storage})
        assert command("export", f"model={model}", f"output={model}-out")[0] == 0
        with gzip.open(f"{model}-out/rule-table.gz", "rt", encoding="utf-8") as stream:
            rows = sorted(line.split(" ||| ") for line in stream)
        return [row[:2] for row in rows], sorted(float(row[2].split()[2]) for row in rows)

    (indexed, chances), (listed, expected) = rules("index"), rules("table")
    assert len(listed) > 1000 and indexed == listed
    assert chances == pytest.approx(expected, rel=0.01)


def test_tables_are_kept_for_the_same_rules_while_there_is_room(model, sentences):
    loaded, system = load_model(model)
    source, kept = system.rule_source, KeptTables(1)
    one, same = (kept.around(source, loaded.parts) for _ in range(2))
    other = kept.around(source, loaded.parts | {"index": loaded.parts["lm"]})
    assert one.table(sentences, 10) is same.table(sentences, 10) is not other.table(sentences, 10)
    assert one.table(sentences, 9) is not one.table(sentences, 9)
    kept.clear()
    assert one.table(sentences, 9) is one.table(sentences, 9)


@pytest.mark.parametrize(
    ("settings", "storage"),
    [
        ({"reordering": "relfreq"}, "index"),
        ({"reordering": "huck"}, "table"),
        ({"system": "phrase", "reordering": "distance"}, "table"),
    ],
    ids=str,
)
def test_auto_is_an_index_unless_a_method_needs_a_table(train, tmp_path, settings, storage):
    model, _ = load_model(train(tmp_path / "model", grammar=SMALL, **settings))
    grammar = model.record["settings"]["grammar"]
    assert (grammar["storage"], grammar["loose"]) == (storage, True)
    assert ("index" in model.parts) == (storage == "index")
    if storage == "table":
        with pytest.raises(hpbgpu.HpbgpuError, match=r"does not fit \w+=(huck|phrase)\. Leave"):
            train(tmp_path / "other", grammar={"storage": "index"}, **settings)


def test_an_unknown_value_of_loose_is_refused(train, tmp_path):
    with pytest.raises(hpbgpu.HpbgpuError, match="Use auto, true or false"):
        train(tmp_path / "model", grammar={"loose": "often"})
