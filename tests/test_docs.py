"""The manual: its links, the paths and settings that it names, and the tutorial's commands."""

import io
import json
import re
import shlex
from importlib import import_module

import pytest

from hpbgpu.cli.commands import COMMANDS
from hpbgpu.core.schema import flatten
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_resolve(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\]\(([^)#]+\.md)\)", prose(ROOT / "README.md")))
    assert listed == {page.relative_to(ROOT).as_posix() for page in PAGES[1:]}


def test_pages_named_in_the_source_exist():
    folders = "hpbgpu", "benchmarks", "examples", "conf", "tests"
    files = [path for folder in folders for path in (ROOT / folder).rglob("*")]
    named = {
        (name, path)
        for path in files
        if path.suffix in (".py", ".yaml", ".html", ".rules")
        for name in re.findall(r"(?<![\w/])docs/[\w-]+\.md", path.read_text("utf-8"))
    }
    assert named and [each for each in named if not (ROOT / each[0]).exists()] == []


@each_page
def test_modules_named_in_a_page_exist(page):
    to_write = "hpbgpu/features/linked/", "hpbgpu/rescoring/repeats.py"  # extending.md's examples
    for name in re.findall(r"`([\w/]+/\w+\.py)`", prose(page)):
        found = (ROOT / name).exists() or (ROOT / "hpbgpu" / name).exists()
        assert found or name.startswith(to_write), name


@each_page
def test_settings_given_in_a_page_exist(page):
    modules = (import_module(f"hpbgpu.cli.{module}") for module, _ in COMMANDS.values())
    known = {name for module in modules for name, _ in flatten(module.SETTINGS())}
    sections = {name.partition(".")[0] for name in known if "." in name}
    for name in re.findall(r"(?<![\w./])(\w+\.\w+)=", page.read_text("utf-8")):
        assert name in known or name.partition(".")[0] not in sections, name


def test_the_tutorial_runs_on_a_small_corpus(corpus, command, tmp_path, monkeypatch):
    page = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
    small = [f"data.{name}={corpus / name}" for name in ("train", "dev", "test")]
    small += ["data.source=de", "data.target=en", "tuning.rounds=1", "joint.hidden=16", "threads=1"]
    small += ["search.beam=30"]  # so regular a corpus leaves no runner-up in the usual one
    monkeypatch.chdir(tmp_path)
    results = []
    for line in "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).splitlines():
        if line.startswith("printf"):
            _, text, _, name = shlex.split(line)
            (tmp_path / name).write_text(text.replace("\\t", "\t").replace("\\n", "\n"))
            continue
        echo, _, call = line.rpartition(" | ")
        typed = " ".join(shlex.split(echo)[1:]) + "\n"
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(typed.encode())))
        program, *arguments = shlex.split(call.replace("data=multi30k", shlex.join(small)))
        status, output, log = command(*arguments)
        assert (program, status) == ("hpbgpu", 0), log
        results.append((output, log))

    training, (translation, _), (listed, _), (with_term, _), _, _, (_, sweep_log), (report, _) = (
        results
    )
    printed = re.sub(r"\d[\d.]*", "0", "".join(training))
    for line in re.search(r"```text\n(.*?)```", page, re.DOTALL)[1].splitlines():
        # The small corpus has no word to split.
        assert re.sub(r"\d[\d.]*", "0", line) in printed or line.startswith("Split"), line
    assert json.loads((tmp_path / "runs/de-en/metrics.json").read_text())["bleu"] > 50
    assert (tmp_path / "runs/de-en/test.hyp").exists()
    assert "book" in translation and listed.count("|||") == 3 * 3
    assert "novel" in with_term
    assert "A man is reading a book." in (tmp_path / "why.html").read_text("utf-8")
    assert "index: cached" in sweep_log and "index: done" not in sweep_log
    assert "preset=fast" in report and "preset=default" in report
