"""`python decode.py …` is `hpbgpu decode …`."""

import sys

from hpbgpu.cli.main import main

if __name__ == "__main__":
    sys.exit(main(command="decode"))
