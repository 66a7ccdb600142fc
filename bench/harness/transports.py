"""Compare QUIC with TCP at 50 ms and 300 Mbit/s, with and without loss, and check the limits on QUIC. They
are meant for the standard sizes."""

import argparse
import contextlib
import itertools
import random
import signal
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .printed import conduct
from .processes import Failure, Process, pause, run, wait_for
from .results import Link
from .systems import WANLINK, Hither
from .targets import Check
from .wording import percentile, show

LINK = Link(rtt_ms=50, mbit=300)
CARRIERS = ("tcp", "quic")
DEFAULT_BUFFER_LIMIT = 212_992  # Of Debian 12's kernel.


@contextlib.contextmanager
def default_buffer_limits() -> Iterator[None]:
    """They hold for the whole machine, so they are put back."""
    with contextlib.ExitStack() as undo:
        for name in ("rmem_max", "wmem_max"):
            setting = Path("/proc/sys/net/core", name)
            undo.callback(setting.write_text, setting.read_text())
            setting.write_text(str(DEFAULT_BUFFER_LIMIT))
        yield


class Carried(Hither):
    """A client's name begins with its carrier. The one named "near" is on the server's host."""

    def attach(self, client: str, local_fsync: bool) -> Process:
        host, carrier = ("server", "tcp") if client == "near" else ("client", client.partition("-")[0])
        return self.spawn(host, self.PROGRAM, "mount", self.PROFILE, self.path(client), "--foreground",
                          "--transport", carrier, variables=self.home(client))


class Jobs:
    """Each runs on a new client, and returns times in seconds."""

    def __init__(self, hither: Carried, near: Path, file_mib: int, repeats: int) -> None:
        self.hither, self.near, self.file_mib, self.repeats = hither, near, file_mib, repeats
        self.numbers = itertools.count()
        self.big = self.make_file("big")
        run("dd", f"if={self.big}", f"of={near / 'big'}", "bs=1M", "conv=fsync")

    def make_file(self, name: str) -> Path:
        path = self.hither.root / name
        path.write_bytes(random.Random(next(self.numbers)).randbytes(self.file_mib << 20))
        run("sync", path)
        return path

    def compare(self, job: Callable[[Path], list[float]]) -> dict[str, list[float]]:
        times: dict[str, list[float]] = {carrier: [] for carrier in CARRIERS}
        for _, carrier in itertools.product(range(self.repeats), CARRIERS):
            client = f"{carrier}-{next(self.numbers)}"
            with self.hither.mounted(client) as top:
                times[carrier] += job(top)
            run("rm", "-r", self.hither.root / f"home-{client}")
        return times

    def read(self, top: Path) -> list[float]:
        began = time.perf_counter()
        run("cmp", self.big, top / "big", patience_s=300)
        return [time.perf_counter() - began]

    def write(self, top: Path) -> list[float]:
        source = self.make_file("new")
        began = time.perf_counter()
        run("dd", f"if={source}", f"of={top / top.name}", "bs=1M", "conv=fsync", patience_s=300)
        return [time.perf_counter() - began]

    def stat(self, top: Path) -> list[float]:
        printed = self.hither.root / f"{top.name}.times"
        probe = self.hither.spawn("client", sys.executable, "-I", Path(__file__).with_name("stat_probe.py"),
                                  self.near, top, output=printed)
        wait_for("the probe", printed.read_text)
        self.read(top)
        probe.send(signal.SIGTERM)
        if probe.wait(60) != 0:
            raise Failure("the probe has failed")
        return [float(word) for word in printed.read_text().split()[1:]]

    def moved_read(self, top: Path) -> list[float]:
        """The address changes when half of the file could have crossed the link."""
        with ThreadPoolExecutor(1) as pool:
            reading = pool.submit(self.read, top)
            pause((self.file_mib << 20) * 8 / (LINK["mbit"] * 1e6) / 2)
            if reading.done():
                raise Failure("the read was over before the address changed")
            run(WANLINK, "move", self.hither.link_name, 3 + next(self.numbers) % 200)
            return reading.result()


def medians(what: str, times: dict[str, list[float]]) -> dict[str, float]:
    for carrier in CARRIERS:
        show(f"{what}, {carrier}", statistics.median(times[carrier]),
             f"s (from {min(times[carrier]):.2f} to {max(times[carrier]):.2f})")
    return {carrier: statistics.median(times[carrier]) for carrier in CARRIERS}


def measure_link(jobs: Jobs, parts: list[str], lossless: bool) -> Iterator[Check]:
    if "read" in parts:
        read = medians("cold read", jobs.compare(jobs.read))
        if lossless:
            yield Check("a cold read over QUIC, against TCP", read["quic"] / read["tcp"], 1.1, "times",
                        "at most")
            moved = medians("cold read with a change of address", jobs.compare(jobs.moved_read))
            yield Check("a change of address under QUIC", moved["quic"] - read["quic"], 1, "s", "at most")
    if "write" in parts:
        medians("write", jobs.compare(jobs.write))
    if "stat" in parts:
        for carrier, times in jobs.compare(jobs.stat).items():
            for percent in (50, 99):
                show(f"stat during a read, {carrier}, p{percent} of {len(times)}",
                     percentile(times, percent) * 1e3, "ms")


def measure(options: argparse.Namespace) -> list[Check]:
    checks: list[Check] = []
    for loss_percent in (0, 1):
        print(f"at {LINK['rtt_ms']} ms and {LINK['mbit']} Mbit/s, with {loss_percent}% loss", flush=True)
        hither = Carried()
        with default_buffer_limits(), hither.running(LINK, options.scratch, loss_percent):
            with hither.mounted("near") as near:
                jobs = Jobs(hither, near, *((8, 1) if options.tiny else (100, 5)))
                checks += measure_link(jobs, options.parts, loss_percent == 0)
    return checks


if __name__ == "__main__":
    sys.exit(conduct("transports", __doc__, ("read", "write", "stat"), measure))
