"""Single reads and writes in large files. A program of its own, so that a hung mount cannot hang the harness.

    blocks.py fill FOLDER FILES MIB              makes FILES files of MIB MiB that do not compress
    blocks.py check FOLDER FILES MIB             reads and checks them whole, in order
    blocks.py read FOLDER FILES MIB COUNT        reads and checks COUNT different 64 KiB blocks, at random
    blocks.py overwrite FOLDER FILES MIB COUNT   writes 1 KiB into as many, with an fsync each

The last two print each operation's seconds as a JSON array.
"""

import hashlib
import json
import os
import random
import sys
import time
from collections.abc import Callable

BLOCK = 64 << 10
EDIT = 1 << 10


def content(file: int, offset: int) -> bytes:
    return hashlib.shake_128(f"{file} {offset}".encode()).digest(BLOCK)


def fill(folder: str, files: int, size: int) -> None:
    for file in range(files):
        with open(f"{folder}/{file}", "xb", buffering=1 << 20) as stream:
            for offset in range(0, size, BLOCK):
                stream.write(content(file, offset))


def read(descriptor: int, file: int, offset: int) -> float:
    began = time.perf_counter()
    block = os.pread(descriptor, BLOCK, offset)
    seconds = time.perf_counter() - began
    if block != content(file, offset):
        raise SystemExit(f"file {file} has the wrong bytes at {offset}")
    return seconds


def check(folder: str, files: int, size: int) -> None:
    for file in range(files):
        with open(f"{folder}/{file}", "rb", buffering=0) as stream:
            for offset in range(0, size, BLOCK):
                read(stream.fileno(), file, offset)


def overwrite(descriptor: int, file: int, offset: int) -> float:
    edit = os.urandom(EDIT)
    began = time.perf_counter()
    written = os.pwrite(descriptor, edit, offset)
    os.fsync(descriptor)
    seconds = time.perf_counter() - began
    if written != EDIT:
        raise SystemExit(f"file {file} took {written} bytes at {offset}")
    return seconds


def scatter(operation: Callable[[int, int, int], float], flags: int, folder: str, files: int, size: int,
            count: int) -> list[float]:
    descriptors = [os.open(f"{folder}/{file}", flags) for file in range(files)]
    places = range(0, files * size, BLOCK)
    chosen = (divmod(place, size) for place in random.Random(0).sample(places, min(count, len(places))))
    return [operation(descriptors[file], file, offset) for file, offset in chosen]


def main() -> None:
    match sys.argv[1:]:
        case ["fill", folder, files, mib]:
            fill(folder, int(files), int(mib) << 20)
        case ["check", folder, files, mib]:
            check(folder, int(files), int(mib) << 20)
        case ["read" | "overwrite" as verb, folder, files, mib, count]:
            operation, flags = (read, os.O_RDONLY) if verb == "read" else (overwrite, os.O_RDWR)
            print(json.dumps(scatter(operation, flags, folder, int(files), int(mib) << 20, int(count))))
        case _:
            raise SystemExit(__doc__)


if __name__ == "__main__":
    main()
