"""`python train.py …` is `hpbgpu train …`."""

import sys

from hpbgpu.cli.main import main

if __name__ == "__main__":
    sys.exit(main(command="train"))
