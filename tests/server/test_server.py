"""The server: LibreTranslate's protocol, its guards, batching, signals and its page."""

import json
import logging
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import httpx
import pytest
from fastapi.testclient import TestClient

from hpbgpu import HpbgpuError, Translator
from hpbgpu.cli.serve import load_app
from hpbgpu.settings.server import ServerLimits, ServeSettings
from hpbgpu.translation.engine import Engine
from tests.conftest import ROOT

GERMAN, ENGLISH = "der mann sieht das buch .", "the man sees the book ."
ASKED = {"q": GERMAN, "source": "de", "target": "en"}


def serve(model, **settings):
    app = load_app(ServeSettings(model=str(model), device="cpu", **settings))
    return TestClient(app, "http://localhost")


@pytest.fixture(scope="module")
def client(raw_model):
    return serve(raw_model, limits=ServerLimits(characters=200, texts=3))


@pytest.mark.parametrize("way", ["json", "data", "params", "files"])
def test_each_way_of_sending(way, client):
    fields = {name: (None, value) for name, value in ASKED.items()} if way == "files" else ASKED
    assert client.post("/translate", **{way: fields}).json() == {"translatedText": ENGLISH}


def test_lists_lines_html_detection_and_alternatives(client):
    def ask(**fields):
        return client.post("/translate", json=ASKED | fields).json()

    assert ask(q=[f"{GERMAN}\r\n\n {GERMAN}", ""], target="en-GB")["translatedText"] == [
        f"{ENGLISH}\r\n\n {ENGLISH}",
        "",
    ]
    assert ask(q=f"<p>{GERMAN}</p>", format="html")["translatedText"] == f"<p>{ENGLISH}</p>"
    assert "[X7X]" in ask(q="der mann sieht [X7X] .")["translatedText"]
    answer = ask(source="auto", alternatives=2)
    assert answer["detectedLanguage"] == {"language": "de", "confidence": 100}
    assert len({ENGLISH, *answer["alternatives"]}) == 3
    assert ask(q=[GERMAN], alternatives=2)["alternatives"] == [answer["alternatives"]]
    assert client.post("/detect", data={"q": ENGLISH}).json()[0]["language"] == "en"
    assert client.get("/languages").json()[0] == {"code": "de", "name": "German", "targets": ["en"]}
    assert client.get("/health").json() == {"status": "ok"}


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (ASKED | {"q": ""}, "missing q parameter"),
        (ASKED | {"q": [1]}, "q: "),
        (ASKED | {"q": "\ud800"}, "q: "),
        (ASKED | {"format": "po"}, "format: "),
        (ASKED | {"target": "../fr"}, "has de to en"),
        (ASKED | {"q": "a" * 201}, "exceeds text limit (200)"),
        (ASKED | {"q": ["a"] * 4}, "exceeds batch limit (3)"),
        (ASKED | {"other": "a" * 70_000}, "the body exceeds"),
        ([ASKED], "send a JSON object"),
        (ASKED | {"alternatives": True}, "alternatives: "),
    ],
    ids=range(10),
)
def test_a_faulty_request_gets_the_protocols_error(body, message, client):
    headers = {"content-type": "application/json"}
    answer = client.post("/translate", content=json.dumps(body), headers=headers)
    assert answer.status_code == 400 and message in answer.json()["error"]


def test_several_models(model, train, tmp_path):
    back = train(
        tmp_path / "back", {"source": "en", "target": "de", "alignment": None}, preset="fast"
    )
    both = serve(f"[{model},{back}]")
    answer = both.post("/translate", json={"q": "the book", "source": "auto", "target": "de"})
    assert answer.json()["translatedText"] == "das buch"
    with pytest.raises(HpbgpuError, match="Two models translate de into en"):
        serve(f"[{model},{model}]")


def test_another_host_needs_a_key_and_the_rate_is_limited(model, client, monkeypatch):
    with pytest.raises(HpbgpuError, match="lets other machines in"):
        serve(model, host="0.0.0.0")
    assert client.get("/languages", headers={"host": "other.test"}).status_code == 403
    monkeypatch.setenv("HPBGPU_API_KEY", "ü")
    keyed = serve(model, limits=ServerLimits(rate=3))
    answers = [keyed.post("/translate", data=ASKED | {"api_key": key}) for key in "uü" + "ü" * 6]
    statuses = [answer.status_code for answer in answers]
    assert statuses[:2] == [403, 200] and 429 in statuses  # a new minute may begin among them


def test_suggestions_need_the_setting_and_our_own_page(client, model_copy):
    suggestion = ASKED | {"s": "Behold!"}
    assert client.post("/suggest", data=suggestion).status_code == 403
    open_to_them = serve(model_copy, suggestions=True)
    for header in (
        ("origin", "http://other.test"),
        ("origin", "null"),
        ("sec-fetch-site", "same-site"),
    ):
        assert open_to_them.post("/suggest", data=suggestion, headers=[header]).status_code == 403
    assert Translator.load(model_copy).translate([GERMAN]) == [ENGLISH]
    answer = open_to_them.post("/suggest", data=suggestion, headers={"origin": "http://localhost"})
    assert answer.json() == {"success": True}
    assert open_to_them.post("/translate", data=ASKED).json()["translatedText"] == "Behold!"
    number = ASKED | {"q": "1,5", "s": "1.5", "alternatives": ""}
    open_to_them.post("/suggest", data=number)
    assert open_to_them.post("/translate", data=number).json() == {"translatedText": "1.5"}


def test_waiting_requests_share_a_batch_a_fault_is_ones_own_and_the_queue_is_limited(
    model, monkeypatch, caplog
):
    client, sizes = serve(model, limits=ServerLimits(queue=4)), []
    begun, refused, best = threading.Event(), threading.Event(), Engine.best

    def held(engine, readings):
        begun.set()
        refused.wait(60)
        sizes.append(len(readings))
        if any(each.text == "secret" for each in readings):
            raise ValueError(readings[0].text)
        return best(engine, readings)

    def ask(text):
        answer = client.post("/translate", json=ASKED | {"q": text})
        if answer.status_code == 429:
            threading.Timer(0.2, refused.set).start()
        return answer

    monkeypatch.setattr(Engine, "best", held)
    with client, ThreadPoolExecutor(5) as pool, caplog.at_level(logging.INFO):
        first = pool.submit(ask, "mann")
        begun.wait(60)
        answers = list(pool.map(ask, ["secret", "secret", "buch", "buch"]))
    statuses = [answer.status_code for answer in answers]
    assert first.result().json() == {"translatedText": "man"} and max(sizes) > 1
    assert statuses.count(429) == 1 and 500 in statuses[:2] and 200 in statuses[2:]
    assert "ValueError" in caplog.text and "secret" not in caplog.text


@contextmanager
def running(*settings):
    command = [sys.executable, "-m", "hpbgpu", "serve", "port=0", *settings]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, cwd=ROOT) as server:
        try:
            yield server, next(line for line in server.stderr if "Serving at" in line).split()[-1]
        finally:
            server.kill()


def test_on_a_signal_it_finishes_what_it_has_accepted_and_logs_no_text(model):
    with running(f"model={model}") as (server, address), httpx.Client(trust_env=False) as client:

        def body():
            yield b"source=de&"
            httpx.get(address + "health", trust_env=False)  # it has read our start by now
            server.send_signal(signal.SIGTERM)
            yield b"target=en"

        assert address.startswith("http://127.0.0.1:")
        answer = client.post(address + "translate", params={"q": GERMAN}, content=body())
        assert answer.json() == {"translatedText": ENGLISH}
        assert server.wait(60) == 0 and "mann" not in server.stderr.read()


def test_the_page_translates_shows_partners_and_takes_a_correction(model_copy):
    playwright = pytest.importorskip("playwright.sync_api")
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("there is no Chromium")
    markup, asked = "<img src=x onerror=alert(1)>", []
    with (
        running(f"model={model_copy}", "suggestions=true") as (_, address),
        playwright.sync_playwright() as driver,
    ):
        page = driver.chromium.launch(executable_path=browser).new_page()
        page.on("request", lambda request: asked.append(request.url))
        page.goto(address, wait_until="networkidle")
        page.get_by_label("Text to translate").fill("der mann hat das buch gekauft .")
        page.get_by_role("button", name="Translate").click()
        page.get_by_text("gekauft", exact=True).hover()
        assert page.locator(".lit").all_inner_texts() == ["gekauft", "bought"]
        page.get_by_label("Corrected translation").fill(markup)
        page.get_by_role("button", name="Save correction").click()
        page.get_by_text("The correction is saved.").wait_for()
        assert page.locator(".target").inner_text().strip() == markup
    assert all(url.startswith(address) for url in asked) and len(asked) > 3
