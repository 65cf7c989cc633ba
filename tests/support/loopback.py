"""`python loopback.py MODULE …` runs a module whose sockets may use only 127.0.0.1."""

import runpy
import sys


def refuse_other_hosts(event, arguments):
    if event in ("socket.bind", "socket.connect", "socket.sendto"):
        address = arguments[1]
        if isinstance(address, tuple) and address[0] not in ("127.0.0.1", "localhost"):
            raise PermissionError(f"{event} to {address} is not on the loopback")


if __name__ == "__main__":
    sys.addaudithook(refuse_other_hosts)
    del sys.argv[0]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
