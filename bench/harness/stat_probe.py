"""stat_probe NEAR FAR: until SIGTERM, change files through the mount NEAR and time a stat of each through the
mount FAR, which then has to ask the server. Prints "ready", and at the end each time in seconds."""

import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

FILES = 8


def probe(near: Path, far: Path, begun: threading.Event, ended: threading.Event) -> list[float]:
    times: list[float] = []
    begun.wait()
    while not ended.is_set():
        mark = time.time_ns()
        os.utime(near, ns=(mark, mark))
        began = time.perf_counter()
        seen = far.stat().st_mtime_ns
        times.append(time.perf_counter() - began)
        if seen != mark:
            raise SystemExit(f"{far} is stale")
    return times


def main(near: Path, far: Path) -> None:
    begun, ended = threading.Event(), threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: ended.set())
    names = [Path(f"probe{index}/file") for index in range(FILES)]
    for name in names:
        (near / name.parent).mkdir(exist_ok=True)
        (near / name).touch()
    for name in names:
        (far / name).stat()
    with ThreadPoolExecutor(FILES) as pool:
        probes = [pool.submit(probe, near / name, far / name, begun, ended) for name in names]
        print("ready", flush=True)
        begun.set()
        while not ended.is_set() and not any(one.done() for one in probes):
            time.sleep(0.01)
        ended.set()
        print(*(seconds for one in probes for seconds in one.result()))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
