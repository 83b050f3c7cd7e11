"""The same as `zoo train`: python train.py model=lstm data=dengue"""

import sys

from zoo.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
