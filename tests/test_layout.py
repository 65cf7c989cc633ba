"""The shape of the source tree. import-linter holds the layers, in `make lint`."""

import ast
from collections import Counter

import grimp
import networkx

from tests.conftest import ROOT

# Each is a feature and its PyTorch twin. The late import keeps PyTorch out of a CPU's decoding.
TWINS = [
    {"reordering.orientation.feature", "reordering.orientation.tensors"},
    {"reordering.orientation.maxent", "reordering.orientation.maxent_network"},
    {"reordering.orientation.neural", "reordering.orientation.neural_network"},
    {"reordering.orientation.relfreq", "reordering.orientation.relfreq_network"},
    {
        "reordering.lexicalised.chain",
        "reordering.lexicalised.huck",
        "reordering.lexicalised.tensors",
    },
]


def test_no_folder_has_over_25_modules():
    files = [*ROOT.glob("hpbgpu/**/*.py"), *ROOT.glob("tests/**/*.py")]
    [(folder, most)] = Counter(path.parent for path in files).most_common(1)
    assert most <= 25, folder


def test_every_package_says_where_to_start():
    for path in ROOT.glob("hpbgpu/*/**/__init__.py"):
        assert (
            len((ast.get_docstring(ast.parse(path.read_text("utf-8"))) or "").split("\n\n")) > 1
        ), path


def test_only_a_feature_and_its_twin_import_each_other():
    graph = grimp.build_graph("hpbgpu", exclude_type_checking_imports=True, cache_dir=None)
    imports = networkx.DiGraph(
        (module.removeprefix("hpbgpu."), other.removeprefix("hpbgpu."))
        for module in graph.modules
        for other in graph.find_modules_directly_imported_by(module)
    )
    circles = [each for each in networkx.strongly_connected_components(imports) if len(each) > 1]
    assert [circle for circle in circles if circle not in TWINS] == []
