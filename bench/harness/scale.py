"""Measure Hither with many files and with large ones, check it against its limits, and redraw that section of
docs/performance.md. With --tiny or another size the run is a trial, and everything goes to bench-trial/ in
the build folder."""

import argparse
import json
import statistics
import sys
import time
from collections.abc import Callable
from typing import cast

from . import arguments, outages, pages
from .jobs import BLOCKS, expect
from .processes import BUILD, Failure, Stopped, prepare, run
from .results import (Link, Scale, ScalePart, ScaleSizes, Store, describe_failure, describe_hardware,
                      describe_origin)
from .systems import Hither
from .targets import SCALE_STEPS

STANDARD = ScaleSizes(few_files=100_000, many_files=1_000_000, samples=2000, huge_file_mib=10 << 10,
                      large_files=1000, large_file_mib=16, reads=50_000)
TINY = ScaleSizes(few_files=200, many_files=2000, samples=50, huge_file_mib=8, large_files=4,
                  large_file_mib=2, reads=50)
MEANINGS = {"few_files": "files in the smaller volume", "many_files": "files in the larger volume",
            "samples": "operations of each kind to time", "huge_file_mib": "the one huge file",
            "large_files": "files to read at random", "large_file_mib": "the size of each of those",
            "reads": "random 64 KiB reads in them"}
SPREAD_PER_FOLDER = 1000
REPEATS = 3
LINK = Link(rtt_ms=50, mbit=1000)  # Only the outages use it.


class Part:
    """Measurements on one new server, which fill in `figures` as they go."""

    def __init__(self, hither: Hither, sizes: ScaleSizes, figures: dict[str, float]) -> None:
        self.hither, self.sizes, self.figures = hither, sizes, figures

    def record(self, name: str, value: float) -> None:
        self.figures[name] = value
        print(f"  {name:20}{value:14,.3f}", flush=True)

    def note_memory(self, client_mib: float) -> None:
        self.figures["client_mib"] = max(self.figures.get("client_mib", 0), client_mib)
        self.figures["server_mib"] = self.hither.server.peak_memory_mib()

    def note_mount_memory(self, client: str) -> None:
        self.note_memory(self.hither.clients[client].peak_memory_mib())

    def drive(self, per_folder: int, step: str, first: int, second: int) -> tuple[int, float]:
        """Return the operations and seconds of a step of bench/scale_driver.cpp, which is a new client."""
        outcome = json.loads(self.hither.on("server", BUILD / "bin/scale-driver", Hither.PROFILE, per_folder,
                                            step, first, second, variables=self.hither.home("driver")))
        self.note_memory(outcome["peak_mib"])
        return outcome["operations"], outcome["seconds"]

    def time_steps(self, per_folder: int, files: int, label: str) -> None:
        costs: dict[str, list[float]] = {step: [] for step in SCALE_STEPS}
        for _ in range(REPEATS):
            for step in SCALE_STEPS:
                operations, seconds = self.drive(per_folder, step, files, self.sizes["samples"])
                costs[step].append(seconds / operations * 1e6)
        for step, repeats in costs.items():
            self.record(f"{step}_us_{label}", statistics.median(repeats))

    def many_files(self, per_folder: int) -> None:
        few, many = self.sizes["few_files"], self.sizes["many_files"]
        _, first_seconds = self.drive(per_folder, "grow", 0, few)
        self.time_steps(per_folder, few, "few")
        _, later_seconds = self.drive(per_folder, "grow", few, many)
        self.record("creates_a_second", many / (first_seconds + later_seconds))
        self.time_steps(per_folder, many, "many")

        self.hither.enrol("walker")
        began = time.perf_counter()
        with self.hither.mounted("walker") as top:
            run("stat", top)
            self.record("mount_s", time.perf_counter() - began)
            expect(run("find", top, "-type", "f", "-printf", "%s") == "0" * many, "find")
            self.note_mount_memory("walker")

    def blocks(self, files: int, file_mib: int, read: Callable[[str], object]) -> None:
        with self.hither.mounted("writer") as top:
            run(*BLOCKS, "fill", top, files, file_mib)
            self.hither.settle("writer")
            self.note_mount_memory("writer")
        with self.hither.mounted("reader") as top:
            read(str(top))
            self.note_mount_memory("reader")

    def spread(self) -> None:
        self.many_files(SPREAD_PER_FOLDER)

    def flat(self) -> None:
        self.many_files(self.sizes["many_files"])

    def huge_file(self) -> None:
        size_mib = self.sizes["huge_file_mib"]
        self.blocks(1, size_mib, lambda top: run(*BLOCKS, "check", top, 1, size_mib))

    def large_files(self) -> None:
        files, size_mib, reads = self.sizes["large_files"], self.sizes["large_file_mib"], self.sizes["reads"]
        self.blocks(files, size_mib, lambda top: run(*BLOCKS, "read", top, files, size_mib, reads))

    def outages(self) -> None:
        files = self.sizes["many_files"] // 2
        self.drive(SPREAD_PER_FOLDER, "grow", 0, files)
        with self.hither.mounted("roamer") as top:
            expect(run("find", top, "-type", "f", "-printf", "%s") == "0" * files, "find")
            outages.measure(self.hither, "roamer", self.record)
            self.note_mount_memory("roamer")


PARTS = {"spread": Part.spread, "flat": Part.flat, "huge-file": Part.huge_file,
         "large-files": Part.large_files, "outages": Part.outages}


def measure(options: argparse.Namespace, sizes: ScaleSizes, store: Store) -> bool:
    """Parts that are not run keep their stored figures, if machine and sizes are the same."""
    prepare("bench")
    origin = describe_origin("bench/scale")
    results = Scale(hardware=describe_hardware(options.scratch), sizes=sizes, parts={})
    if (stored := store.scale()) and (stored["hardware"], stored["sizes"]) == (results["hardware"], sizes):
        results = stored
    for name in options.parts:
        print(name, flush=True)
        outcome = results["parts"][name] = ScalePart(origin=origin, figures={}, failure="")
        hither = Hither(client_host="client" if name == "outages" else "server")
        part = Part(hither, sizes, outcome["figures"])
        try:
            with hither.running(LINK, options.scratch):
                PARTS[name](part)
            for memory in ("client_mib", "server_mib"):
                part.record(memory, part.figures[memory])
        except Failure as failure:
            outcome["failure"] = describe_failure(failure)
            print(f"{name} failed: {failure}", file=sys.stderr)
            for memory in ("client_mib", "server_mib"):
                part.figures.pop(memory, None)  # The peak may have been still to come.
        store.save("scale", results)
    return not any(results["parts"][name]["failure"] for name in options.parts)


def main() -> int:
    parser = arguments.make_parser("bench/scale", __doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=[*PARTS], metavar="NAME",
                        help=f"any of {', '.join(PARTS)} (all)")
    for name, standard in STANDARD.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=arguments.count, metavar="N",
                            help=f"{MEANINGS[name]} ({standard})")
    options = parser.parse_args()
    sizes = cast(ScaleSizes, {name: getattr(options, name) or default
                              for name, default in (TINY if options.tiny else STANDARD).items()})
    if sizes["few_files"] >= sizes["many_files"]:
        parser.error("--few-files must be less than --many-files")
    store = Store(standard=sizes == STANDARD)
    try:
        succeeded = measure(options, sizes, store)
    except Stopped:
        raise SystemExit("Stopped. What was finished is stored, and 'bench/run --redraw' shows it.") from None
    except Failure as failure:
        raise SystemExit(str(failure)) from None
    held = pages.report("scale", pages.publish(store)["scale"])
    return 0 if succeeded and (held or not options.check) else 1


if __name__ == "__main__":
    sys.exit(main())
