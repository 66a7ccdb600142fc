"""Work on a mount while parts of a cluster are killed. A program of its own, so that a hung mount cannot hang
the harness. It prints JSON objects, one a line.

    load.py write FOLDER NAME       until SIGTERM, rounds that make a file, rename it and append to a log,
                                    with an fsync after each; prints what was acknowledged
    load.py verify FOLDER NAME FILE prints how much of what `write` printed to FILE is not there
    load.py read FILE SOURCE START  from that time on the monotonic clock, compares FILE with SOURCE; prints
                                    its progress
"""

import hashlib
import itertools
import json
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypedDict, TypeVar

SMALL = 4 << 10
LARGE = 1 << 20  # Too large to ride with its commit.
LARGE_EVERY = 2
ENTRY = 64
BLOCK = 128 << 10

Value = TypeVar("Value")


class Round(TypedDict):
    number: int
    began: float  # On the monotonic clock, which all processes share.
    seconds: float
    longest_call_s: float
    acknowledged: list[str]  # Of "content", "name" and "entry".
    failure: str


class Progress(TypedDict):
    offset: int
    failed_reads: int
    wrong_bytes: int


def content(name: str, number: int) -> bytes:
    return hashlib.shake_128(f"{name} {number}".encode()).digest(SMALL if number % LARGE_EVERY else LARGE)


def write_round(folder: str, name: str, log: int, this: Round) -> None:
    def timed(call: Callable[..., Value], *words: object) -> Value:
        began = time.monotonic()
        try:
            return call(*words)
        finally:
            this["longest_call_s"] = max(this["longest_call_s"], time.monotonic() - began)

    def put(descriptor: int, data: bytes, offset: int) -> None:
        if timed(os.pwrite, descriptor, data, offset) != len(data):
            raise OSError("a short write")
        timed(os.fsync, descriptor)

    path, data = f"{folder}/{name}-{this['number']}", content(name, this["number"])
    file = timed(os.open, f"{path}.new", os.O_WRONLY | os.O_CREAT | os.O_EXCL)
    try:
        put(file, data, 0)
        this["acknowledged"].append("content")
    finally:
        timed(os.close, file)
    timed(os.rename, f"{path}.new", path)
    directory = timed(os.open, folder, os.O_RDONLY)
    try:
        timed(os.fsync, directory)
        this["acknowledged"].append("name")
    finally:
        timed(os.close, directory)
    put(log, data[:ENTRY], this["number"] * ENTRY)
    this["acknowledged"].append("entry")


def write(folder: str, name: str) -> None:
    # A signal that is delivered would interrupt a call, so it is blocked and a thread waits for it.
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    stopper = threading.Thread(target=signal.sigwait, args=({signal.SIGTERM},), daemon=True)
    stopper.start()
    log = os.open(f"{folder}/{name}.log", os.O_WRONLY | os.O_CREAT)  # Stays open through the failover.
    for number in itertools.takewhile(lambda _: stopper.is_alive(), itertools.count()):
        this = Round(number=number, began=time.monotonic(), seconds=0, longest_call_s=0, acknowledged=[],
                     failure="")
        try:
            write_round(folder, name, log, this)
        except OSError as error:
            this["failure"] = str(error)
            time.sleep(0.1)
        this["seconds"] = time.monotonic() - this["began"]
        print(json.dumps(this), flush=True)


def verify(folder: str, name: str, record: str) -> None:
    def stored(path: str) -> bytes:
        try:
            return Path(folder, path).read_bytes()
        except OSError as error:
            print(error, file=sys.stderr)
            return b""

    log, lost = stored(f"{name}.log"), 0
    for line in Path(record).read_text().splitlines():
        this: Round = json.loads(line)
        number, acknowledged = this["number"], this["acknowledged"]
        path, data = f"{name}-{number}", content(name, number)
        if "content" in acknowledged:
            lost += stored(path) != data and ("name" in acknowledged or stored(f"{path}.new") != data)
        if "entry" in acknowledged:
            lost += log[number * ENTRY:][:ENTRY] != data[:ENTRY]
    print(json.dumps({"lost": lost}))


def read(file: str, source: str, start: float) -> None:
    progress = Progress(offset=0, failed_reads=0, wrong_bytes=0)
    time.sleep(max(0.0, start - time.monotonic()))
    with open(file, "rb", buffering=0) as mounted, open(source, "rb") as original:
        while expected := original.read(BLOCK):
            try:
                found = os.pread(mounted.fileno(), len(expected), progress["offset"])
            except OSError:
                progress["failed_reads"] += 1
            else:
                if found != expected:
                    progress["wrong_bytes"] += sum(a != b for a, b in itertools.zip_longest(found, expected))
            progress["offset"] += len(expected)
            print(json.dumps(progress), flush=True)


def main() -> None:
    match sys.argv[1:]:
        case ["write", folder, name]:
            write(folder, name)
        case ["verify", folder, name, record]:
            verify(folder, name, record)
        case ["read", file, source, start]:
            read(file, source, float(start))
        case _:
            raise SystemExit(__doc__)


if __name__ == "__main__":
    main()
