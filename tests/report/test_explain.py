"""The page of `hpbgpu explain`: its contents against the decoder's, and in a browser."""

import html
import json
import re
import shutil
import subprocess
from math import log

import pytest

from hpbgpu import Translator
from hpbgpu.core.parallel.runtime import Runtime
from hpbgpu.exchange.importing import import_system
from hpbgpu.report.explain import Explainer, RunnerUp, Score, page
from hpbgpu.translation.assembly import build_system, load_model
from hpbgpu.translation.engine import Engine
from tests.support.peer_systems import MOSES, write_system

MARKUP = "<script>document.title='run'</script> <img src=x> {{7*7}} &amp; \" </table> <!--"


def explainer(model, system):
    return Explainer(Engine(model, system, model.search, Runtime()))


def test_the_tree_links_and_runners_up_of_a_known_derivation(tmp_path):
    model = import_system(write_system(tmp_path, MOSES, ("rules", "", "b [X] ||| [X] ||| 1 .1")))
    found = explainer(model, build_system(model)).explain(1, "zzz a de b", 2)
    assert found.translation == "zzz B of A"
    copy, swap = found.blocks
    b, a = swap.children
    assert (swap.source, swap.target) == ([a, 2, b], [b, 2, a])
    assert found.links() == {(0, 0): copy, (3, 1): b, (2, 2): swap, (1, 3): a}
    assert sum(found.node_scores.values()) == pytest.approx(found.total, abs=1e-3)
    assert sum(score.value * score.weight for score in found.scores) == pytest.approx(found.total)
    assert found.runners_up[0].text == "zzz of A"
    assert dict(found.runners_up[0].reasons)["Rules"] == pytest.approx(2 * log(0.1 / 0.25))


@pytest.mark.parametrize(
    "settings",
    [
        {"reordering": "maxent"},
        {
            "reordering": ["relfreq", "maxent"],
            "orientation": {"context": "rule", "unknown": "uniform"},
        },
    ],
    ids=["usual", "as in the paper"],
)
def test_the_probabilities_shown_are_those_that_were_scored(train, corpus, tmp_path, settings):
    folder = train(tmp_path / "m", **settings)
    lines = (corpus / "test.de").read_text("utf-8").splitlines()[:6]
    lines += ["heute hat der zzz das buch gekauft .", "zzz"]
    scored = Translator.load(folder, device="cpu", threads=1).nbest(lines, 1)
    explaining, kinds = explainer(*load_model(folder)), set()
    for line, [best] in zip(lines, scored, strict=True):
        found = explaining.explain(1, line, 1)
        assert found.translation == best.text and found.orientations
        for name, gaps in found.orientations.items():
            sums = [0.0] * 6
            for gap in gaps:
                kinds.update(gap.chosen)
                for side, (kind, own) in enumerate(zip(gap.chosen, gap.probabilities, strict=True)):
                    assert sum(own) == pytest.approx(1, abs=1e-4)
                    sums[3 * side + kind] += log(own[kind])
            assert sums == pytest.approx(best.features[name], abs=2e-3)
    assert len(kinds) > 1


def test_edges_force_orientations_and_priors_are_the_training_texts(model, corpus):
    lines = (corpus / "test.de").read_text("utf-8").splitlines()[:8]
    loaded, system = load_model(model)
    explaining, seen = explainer(loaded, system), set()
    found = [explaining.explain(1, line, 0) for line in lines]
    gaps = [gap for one in found for gap in one.orientations["MaxEnt"]]
    for gap in gaps:
        inner, outer = gap.node, gap.parent
        at_edge = inner.target_start == outer.target_start, inner.target_end == outer.target_end
        for kind, forced, edge in zip(gap.chosen, gap.forced, at_edge, strict=True):
            expected = ("the rule's edge" if edge else "") if outer.number else "glue"
            assert forced == expected and "MSD"[kind] in {"": "MSD", "glue": "M"}.get(forced, "D")
            seen.add(forced)
    assert len(seen) == 3
    shown = page(found, loaded, "m")
    assert shown.count("chosen forced") == sum(bool(why) for gap in gaps for why in gap.forced)
    counts = [loaded.record["orientations"][side] for side in ("left", "right")]
    priors = [f"{count / sum(side):.3f}" for side in counts for count in side]
    assert re.findall('"The prior">([^<]*)', shown) == priors * len(gaps)

    loaded.record.clear()
    bare = page([explainer(loaded, system).explain(1, lines[0], 0)], loaded, "m")
    assert "The prior" not in bare and "<h1>How a hierarchical model translates</h1>" in bare


def test_the_prior_of_phrase_orientations(train, tmp_path):
    """Two of four pairs are monotone on both sides. A sentence's last phrase has no next."""
    for ending, lines in {
        "de": "a\nb c\nd",
        "en": "A\nC B\nD",
        "align": "0-0\n0-1 1-0\n0-0",
    }.items():
        (tmp_path / f"c.{ending}").write_text(lines + "\n")
    data = {"train": tmp_path / "c", "alignment": tmp_path / "c.align"}
    folder = train(tmp_path / "m", data, system="phrase", phrase={"max_length": 1})
    found = explainer(*load_model(folder)).explain(1, "a d", 0)
    first, last = (row.priors for row in found.phrases.rows)
    assert first == pytest.approx((None, 0.5, 0.5), abs=1e-5) and last == (*first[:2], None)


def test_nothing_is_shown_as_minus_zero(model):
    loaded, system = load_model(model)
    found = explainer(loaded, system).explain(1, "der mann sieht den hut .", 1)
    found.total, found.scores = -1e-9, [Score("Tiny", -1e-9, -0.0), Score("Off", 0.0, -1.0)]
    found.node_scores = dict.fromkeys(found.node_scores, -1e-9)
    found.runners_up = [RunnerUp("other", 0.0, [("LM", -1e-9)])]
    assert not re.findall(r"-0\.0+\b", page([found], loaded, "m"))


def test_a_line_that_cannot_be_shown_costs_no_other(command, model, tmp_path):
    (tmp_path / "in").write_text("\n" + "der " * 151 + "\nder mann\n")
    status, page, errors = command("explain", f"model={model}", f"input={tmp_path}/in")
    assert status == 0 and "line 2: This line has 151 words" in errors
    assert (page.count("<section"), page.count('class="tree"')) == (3, 1)
    for text, words in (("", "is empty"), ("a\n" * 201, "more than the 200 lines")):
        (tmp_path / "in").write_text(text)
        status, page, errors = command("explain", f"model={model}", f"input={tmp_path}/in")
        assert (status, page) == (1, "") and words in errors


def test_the_deepest_tree_fits(command, tmp_path):
    edits = (
        ("rules", "", "a [X][X] [X] ||| A [X][X] [X] ||| 9 9 ||| 0-0 1-1"),
        ("moses.ini", "7", "150"),
    )
    command("import", f"ini={write_system(tmp_path / 's', MOSES, *edits)}", f"model={tmp_path}/m")
    (tmp_path / "in").write_text("a " * 150)
    status, page, _ = command("explain", f"model={tmp_path}/m", f"input={tmp_path}/in")
    assert status == 0 and page.count("<ul>") == 150


PROBE = """<script>addEventListener("load", () => {
const all = selector => [...document.querySelectorAll(selector)];
const boxes = all(".rule").map(rule => rule.getBoundingClientRect());
const overlap = (a, b) => a !== b && a.left < b.right && b.left < a.right
  && a.top < b.bottom && b.top < a.bottom;
document.body.textContent = "FACTS" + JSON.stringify({
  title: document.title,
  foreign: all("script, img, link:not([href^='data:']), [src]").length - 1,
  fetched: performance.getEntriesByType("resource").length,
  texts: all(".text").map(node => node.textContent),
  columns: all("#line-2 .grid thead th").map(node => node.textContent),
  deadLinks: all("a").filter(a => !document.getElementById(a.hash.slice(1))).length,
  overlaps: boxes.some(a => boxes.some(b => overlap(a, b))),
  tooWide: document.documentElement.scrollWidth > innerWidth,
  visible: [".rule", ".link", ".chosen", ".scores", ".runners-up"].map(
    selector => all("#line-1 " + selector).some(node => node.offsetWidth && node.offsetHeight)),
}) + "END"})</script>"""


def test_in_a_browser_the_page_is_laid_out_and_text_stays_text(command, model, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
    if not browser:
        pytest.skip("there is no Chromium")
    lines, page = ["heute hat der mann das buch gekauft .", MARKUP], tmp_path / "page.html"
    (tmp_path / "in").write_text("\n".join(lines))
    assert command("explain", f"model={model}", f"input={tmp_path}/in", f"output={page}")[0] == 0
    page.write_text(page.read_text("utf-8") + PROBE, "utf-8")
    flags = "--headless --no-sandbox --disable-gpu --disable-background-networking --dump-dom"
    shown = subprocess.run(
        [browser, *flags.split(), f"--user-data-dir={tmp_path}/profile", page.as_uri()],
        capture_output=True,
        check=True,
        encoding="utf-8",
        timeout=300,
    )
    assert json.loads(html.unescape(re.search("FACTS(.*)END", shown.stdout)[1])) == {
        "title": "How a hierarchical model translates German into English",
        "foreign": 0,
        "fetched": 0,
        "texts": lines,
        "columns": MARKUP.split(),
        "deadLinks": 0,
        "overlaps": False,
        "tooWide": False,
        "visible": [True] * 5,
    }
