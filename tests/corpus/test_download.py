"""`data=multi30k`, against a server on this machine."""

import gzip
import hashlib
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from hpbgpu.core.errors import HpbgpuError
from hpbgpu.corpus import download
from hpbgpu.settings.commands import DataSettings

MULTI30K = download.CORPORA["multi30k"]


@pytest.fixture
def served(corpus, tmp_path, monkeypatch):
    """A served folder, in which the synthetic corpus stands in for Multi30k."""
    folder, sums = tmp_path / "served", {"de": [], "en": []}
    folder.mkdir()
    for code, own in sums.items():
        for name, prefix in MULTI30K.prefixes.items():
            content = gzip.compress((corpus / f"{name}.{code}").read_bytes())
            (folder / f"{prefix}.{code}.gz").write_bytes(content)
            own.append(hashlib.sha256(content).hexdigest())
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    local = MULTI30K._replace(url=f"http://127.0.0.1:{server.server_port}", checksums=sums)
    monkeypatch.setitem(download.CORPORA, "multi30k", local)
    monkeypatch.setattr(download, "user_cache", lambda: tmp_path / "home")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield folder
    server.shutdown()
    server.server_close()


def fetch(**settings):
    return download.with_downloads(DataSettings(corpus="multi30k", **settings))


def test_one_command_downloads_trains_and_scores(served, command, tmp_path):
    quick = "tuner=none", "reordering=none", "grammar.max_span=3", "align.method=fast_align"
    status, output, errors = command("train", "data=multi30k", f"model={tmp_path}/m", *quick)
    assert status == 0 and "BLEU" in output and errors.count("Downloading") == 6


def test_files_are_fetched_once_unless_damaged(served, tmp_path):
    kept = tmp_path / "home/corpora/multi30k/val.en.gz"
    assert fetch().dev == str(kept.with_name("val"))
    whole = kept.read_bytes()
    kept.write_bytes(whole[:-1])
    (served / "train.de.gz").unlink()
    assert fetch(test="mine").test == "mine" and kept.read_bytes() == whole


def test_a_wrong_or_missing_file_is_refused_and_not_kept(served, tmp_path):
    (served / "train.de.gz").write_text("<html>Sign in</html>")
    with pytest.raises(HpbgpuError, match=r"train\.de\.gz has the checksum"):
        fetch()
    with pytest.raises(HpbgpuError, match=r"404.*data\.url"):
        fetch(url=download.CORPORA["multi30k"].url + "/elsewhere/")
    with pytest.raises(HpbgpuError, match="no language ja"):
        fetch(source="ja")
    assert not (tmp_path / "home").exists()


def test_the_checksums_are_those_of_the_real_corpus(shared):
    for code in ("de", "en"):
        content = (shared / f"data/raw/de-en/train.{code}.gz").read_bytes()
        assert hashlib.sha256(content).hexdigest() == MULTI30K.checksums[code][0]
