"""Measure snapshots, clones, the watch feed and listings through the SDK, and check them against their
limits. The limits are meant for the standard sizes."""

import argparse
import json
import statistics
import sys
from dataclasses import dataclass
from typing import cast

from .printed import conduct
from .processes import BUILD, Word, run
from .results import Link
from .systems import Hither
from .targets import Check
from .wording import percentile, show


@dataclass(frozen=True)
class Sizes:
    snapshot_files: int
    snapshots: int
    clone_files: int
    writes: int
    listed_files: int


STANDARD = Sizes(snapshot_files=1_000_000, snapshots=200, clone_files=100_000, writes=2000,
                 listed_files=10_000)
TINY = Sizes(snapshot_files=2000, snapshots=10, clone_files=2000, writes=50, listed_files=200)
FEW_FILES = 10
PER_FOLDER = 1000
CLONES = 3
LISTINGS = 9
LINK = Link(rtt_ms=2, mbit=1000)  # Only the listing uses it.
CLIENT = "driver"


class Parts:
    """Measurements on one server, each of which returns how it stands to its limit."""

    def __init__(self, hither: Hither, sizes: Sizes) -> None:
        self.hither, self.sizes = hither, sizes

    def program(self, name: str, *words: Word, host: str = "server") -> str:
        return self.hither.on(host, BUILD / "bin" / name, *words, variables=self.hither.home(CLIENT))

    def drive(self, *words: Word, host: str = "server") -> dict[str, list[float]]:
        """Return the timings of a step of bench/history_driver.cpp."""
        output = self.program("history-driver", Hither.PROFILE, *words, host=host)
        return cast(dict[str, list[float]], json.loads(output))

    def snapshot(self) -> Check:
        """The few files have a volume of their own, so a cost that grows with the volume shows too."""
        many = self.sizes.snapshot_files
        run(Hither.PROGRAM, "volume", "create", "few", "--data", self.hither.data)
        invitation = run(Hither.PROGRAM, "invite", "--volume", "few", "--data", self.hither.data).strip()
        self.program("hither", "join", invitation, "--name", "few")
        for profile, files in ((Hither.PROFILE, many), ("few", FEW_FILES)):
            self.program("scale-driver", profile, PER_FOLDER, "grow", 0, files)
        timings = self.drive("snapshot", "few", self.sizes.snapshots)
        few_ms, many_ms = (statistics.median(timings[name]) * 1e3 for name in ("other", "first"))
        show(f"snapshot of {FEW_FILES} files, median", few_ms, "ms")
        show(f"snapshot of {many:,} files, median", many_ms, "ms")
        return Check(f"snapshot of {many:,} files against {FEW_FILES}", many_ms / few_ms, 2, "times",
                     "at most")

    def clone(self) -> Check:
        files = self.sizes.clone_files
        self.drive("fill", "/source", files, PER_FOLDER)
        seconds = self.drive("clone", "/source", files, CLONES)["clone"]
        for index, one in enumerate(seconds):
            show(f"clone {index + 1} of {files:,} files", one, "s")
        return Check(f"clone of {files:,} files, median", statistics.median(seconds), 3, "s", "at most")

    def watch(self) -> Check:
        timings = self.drive("watch", "/watched", self.sizes.writes)
        for name, start in (("from_commit", "its commit began"), ("from_write", "the call to write")):
            for percent in (50, 95):
                show(f"event after {start}, p{percent}", percentile(timings[name], percent) * 1e3, "ms")
        return Check("event after its commit began, p95", percentile(timings["from_commit"], 95) * 1e3, 10,
                     "ms", "at most")

    def listing(self) -> Check:
        files = self.sizes.listed_files
        self.drive("fill", "/listed", files, files)
        timings = self.drive("list", "/listed/d0", files, LISTINGS, host="client")
        listing_s = show(f"listing of {files:,} entries, median", statistics.median(timings["listing"]), "s")
        lookups_s = show("a lookup for each, in all", sum(timings["lookup"]), "s")
        return Check(f"listing against lookups at {LINK['rtt_ms']} ms", lookups_s / listing_s, 43, "times",
                     "at least", at_least=True)


PARTS = {"snapshot": Parts.snapshot, "clone": Parts.clone, "watch": Parts.watch, "listing": Parts.listing}


def measure_all(options: argparse.Namespace) -> list[Check]:
    hither = Hither(client_host="server")
    with hither.running(LINK, options.scratch):
        parts = Parts(hither, TINY if options.tiny else STANDARD)
        return [measure(parts) for name, measure in PARTS.items() if name in options.parts]


if __name__ == "__main__":
    sys.exit(conduct("history", __doc__, PARTS, measure_all))
