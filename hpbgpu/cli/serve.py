"""`hpbgpu serve`."""

from __future__ import annotations

import dataclasses
import signal
import socket
from pathlib import Path
from typing import TYPE_CHECKING

from hpbgpu.core.errors import HpbgpuError, installing
from hpbgpu.core.parallel.runtime import choose_runtime
from hpbgpu.core.progress import log
from hpbgpu.settings.commands import model_folder
from hpbgpu.settings.server import ServeSettings

if TYPE_CHECKING:
    from fastapi import FastAPI

SETTINGS = ServeSettings


def run(settings: ServeSettings) -> None:
    try:
        import fastapi  # noqa: F401
        import uvicorn
    except ImportError:
        raise HpbgpuError(f"The server needs more packages: {installing('server')}.") from None

    app = load_app(settings)
    # An access log would hold the texts of clients that send them in the address.
    config = uvicorn.Config(
        app, access_log=False, log_level="error", proxy_headers=False, ws="none"
    )
    with _listening(settings.host, settings.port) as listener:
        server = uvicorn.Server(config)
        # Uvicorn finishes what it has accepted, and then sends the signal to these again.
        stops = signal.SIGINT, signal.SIGTERM
        earlier = [signal.signal(stop, server.handle_exit) for stop in stops]
        host = f"[{settings.host}]" if ":" in settings.host else settings.host
        log.info("Serving at http://%s:%d/", host, listener.getsockname()[1])
        try:
            server.run([listener])
        finally:
            for stop, handler in zip(stops, earlier, strict=True):
                signal.signal(stop, handler)
    log.info("Stopped.")


def load_app(settings: ServeSettings) -> FastAPI:
    from hpbgpu.server.app import make_app
    from hpbgpu.server.guard import Guard
    from hpbgpu.server.models import Models, Served
    from hpbgpu.translation.engine import Engine

    if settings.executor.name != "local":
        raise HpbgpuError("The server translates on its own machine. Leave out executor.")
    guard, served = Guard(settings), []
    runtime = choose_runtime(settings.device, settings.backend, settings.threads)
    search = dataclasses.asdict(settings.search)
    for folder in _folders(settings):
        engine = Engine.load(folder, runtime, search, settings.plugin_names())
        served.append(Served(engine, engine.read_glossary(settings.glossary, settings.encoding)))
        served[-1].texts([" ".join(engine.system.source.words[-3:]) + " a"], 0)  # loads the kernels
        log.info("%s translates %s into %s.", folder, served[-1].source, served[-1].target)
    return make_app(Models(served), guard, settings)


def _folders(settings: ServeSettings) -> list[Path]:
    """`model` is one folder, or a list such as `[runs/de-en,runs/en-de]`."""
    whole, text = model_folder(settings), str(settings.model)
    if whole.exists() or not (text.startswith("[") and text.endswith("]")):
        return [whole]
    return [Path(name.strip(" '\"")).expanduser() for name in text[1:-1].split(",")]


def _listening(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        problem = error.strerror or error
        raise HpbgpuError(
            f"Can't listen on {host}:{port} ({problem}). Name another port or host."
        ) from None
    # Connections inherit it. Without it, an answer's body waits 40 ms behind its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
