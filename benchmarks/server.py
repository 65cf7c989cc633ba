"""The server under load, on this machine's loopback.

    python -m benchmarks.server MODEL INPUT [--clients 32] [--seconds 300]

Each client sends one line a request. Every answer is compared with `Translator`'s. Both sides are
also timed in CPU seconds, since the clients share the machine.
"""

from __future__ import annotations

import argparse
import http.client
import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import psutil

from hpbgpu import Translator
from hpbgpu.text.lines import read_lines


def client(port: int, pairs: list[tuple[str, str]], first: int, seconds: float) -> list[float]:
    """Each request's seconds. A wrong answer is an error."""
    latencies, end = list[float](), time.perf_counter() + seconds
    with closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        connection.request("GET", "/languages")
        language = json.load(connection.getresponse())[0]
        fields = {"source": language["code"], "target": language["targets"][0]}
        while (clock := time.perf_counter()) < end:
            line, expected = pairs[(first + len(latencies)) % len(pairs)]
            body = json.dumps(fields | {"q": line}).encode()
            connection.request("POST", "/translate", body, {"Content-Type": "application/json"})
            if (answer := json.load(connection.getresponse())) != {"translatedText": expected}:
                raise RuntimeError(f"{line!r} gave {answer}, and not {expected!r}")
            latencies.append(time.perf_counter() - clock)
    return latencies


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("input", type=Path)
    parser.add_argument("--clients", type=int, default=32)
    parser.add_argument("--seconds", type=float, default=300)
    given = parser.parse_args()
    lines = [line.strip() for line in read_lines(given.input) if any(map(str.isalpha, line))]
    translator = Translator.load(given.model, threads=1)
    pairs, clock = list(zip(lines, translator.translate(lines), strict=True)), time.process_time()
    translator.translate(lines)
    alone = len(lines) / (time.process_time() - clock)

    command = [
        sys.executable,
        "-m",
        "hpbgpu",
        "serve",
        f"model={given.model}",
        "port=0",
        "threads=1",
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            address = next(line for line in server.stderr or () if "Serving at" in line)
            port, process = int(address.rpartition(":")[2].strip("/\n")), psutil.Process(server.pid)
            median, slow = 1000 * np.percentile(client(port, pairs, 0, 10), [50, 99])
            print(f"one client: median {median:.0f} ms, 99th percentile {slow:.0f} ms")
            before, sizes = sum(process.cpu_times()[:2]), []
            with ThreadPoolExecutor(given.clients) as pool:
                starts = range(0, len(pairs) * given.clients, len(pairs))
                jobs = [
                    pool.submit(client, port, pairs, s // given.clients, given.seconds)
                    for s in starts
                ]
                for _ in range(5):
                    time.sleep(given.seconds / 5)
                    sizes.append(round(process.memory_info().rss / 1e6))
                answers = sum(len(job.result()) for job in jobs)
            served = answers / (sum(process.cpu_times()[:2]) - before)
        finally:
            server.terminate()
    print(f"{given.clients} clients: {answers} right answers; resident MB by fifths: {sizes}")
    print(
        f"lines a CPU second: {served:.0f}, against {alone:.0f} in batches ({served / alone:.0%})"
    )


if __name__ == "__main__":
    main()
