"""The part of the command line that the benchmarks share."""

import argparse
import re
from pathlib import Path


def count(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def amount(text: str) -> float:
    if not 0 < float(text) < float("inf"):
        raise ValueError(text)
    return float(text)


def _scratch(text: str) -> Path:
    folder = Path(text).resolve()
    if not folder.is_dir() or not re.fullmatch(r"[\w./-]+", str(folder), re.ASCII):
        # The path goes into the peers' mount options and settings, which have no way to quote it.
        raise argparse.ArgumentTypeError(f"give an existing folder with a plain name, not {folder}")
    return folder


def make_parser(program: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=program, description=description)
    parser.add_argument("--tiny", action="store_true", help="tiny sizes, to see that everything works")
    parser.add_argument("--check", action="store_true", help="exit 1 if Hither misses a limit")
    parser.add_argument("--scratch", type=_scratch, default="/var/tmp", metavar="FOLDER",
                        help="on the disk that servers and caches are to use (%(default)s)")
    return parser
