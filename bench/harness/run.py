"""Time everyday programs on Hither and its peers over an emulated link, check Hither against its limits, and
redraw docs/performance.md and docs/chart.svg. Figures that a run does not replace are kept. With --tiny,
--rtt or --mbit the run is a trial, and everything goes to bench-trial/ in the build folder."""

import argparse
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path

from . import arguments, pages, peers
from .jobs import SUITES, Inputs, Stopwatch
from .processes import Failure, Stopped, prepare, run
from .results import (Comparison, Figure, Link, Measurement, Origin, Store, describe_failure,
                      describe_hardware, describe_origin)
from .systems import BareFuse, Hither, HitherExclusiveExport, HitherExport, Local, System, scratch_folder

LINKS = {"wan": Link(rtt_ms=50, mbit=1000), "lan": Link(rtt_ms=0.2, mbit=25000)}
QUICK: dict[str, type[System]] = {"hither": Hither, "bare-fuse": BareFuse, "local": Local}
PEERS: dict[str, type[System]] = {"sshfs": peers.Sshfs, "rclone-webdav": peers.RcloneWebdav,
                                  "rclone-sftp": peers.RcloneSftp, "moosefs": peers.MooseFs,
                                  "cephfs": peers.CephFs}
EXPORTS: dict[str, type[System]] = {"hither-export": HitherExport,
                                    "hither-export-exclusive": HitherExclusiveExport}
SYSTEMS = QUICK | EXPORTS | PEERS
TREE = Path("/usr/include/linux")  # About 760 files and 5 MB, present wherever g++ is.
SIDE_BY_SIDE = "one run, side by side, each on a link of its own, taking turns at the 100 MiB jobs"


@dataclass(frozen=True)
class Round:
    """All that is measured over one link."""

    name: str
    link: Link
    inputs: Inputs
    origin: Origin
    options: argparse.Namespace

    def measure(self, system_name: str, suite: str, repeats: int, method: str) -> Measurement:
        """Each repeat gets a new server and new clients."""
        measurement = Measurement(system=system_name, suite=suite, origin=self.origin, method=method, jobs={},
                                  failure="")

        def record(job: str, figure: Figure) -> None:
            measurement["jobs"].setdefault(job, []).append(figure)
            waits = f", {figure['server_waits']:g} waits" if figure["server_waits"] else ""
            print(f"{self.name} {system_name:24}{job:18}{figure['seconds']:9.3f} s  (returned at "
                  f"{figure['returned']:.3f} s, sent {figure['sent'] / 1e3:,.0f} kB, received "
                  f"{figure['received'] / 1e3:,.0f} kB{waits})\n", end="", flush=True)

        try:
            for _ in range(repeats):
                system = SYSTEMS[system_name]()
                with system.running(self.link, self.options.scratch):
                    run("sync", "-f", self.options.scratch)  # Or a job would pay for earlier writes.
                    SUITES[suite](Stopwatch(system, record), self.inputs)
        except Failure as failure:
            measurement["failure"] = describe_failure(failure)
            print(f"{system_name} failed in the suite {suite}: {failure}", file=sys.stderr)
        return measurement

    def measure_all(self) -> Iterator[Measurement]:
        options = self.options
        # Only the everyday jobs have limits on a LAN.
        suites = [suite for suite in options.suites if suite == "everyday" or self.name == "wan"]
        alone = f"alone, median of {options.repeats} runs" if options.repeats > 1 else "alone, one run"
        for suite in suites:
            for system in QUICK:
                if system in options.systems:
                    yield self.measure(system, suite, options.repeats, alone)

        for export in EXPORTS:
            if export in options.systems and "everyday" in suites:
                # Written through, it waits on a long link for as many minutes as the peers do.
                once = export == "hither-export" and self.name == "wan"
                yield self.measure(export, "everyday", 1 if once else options.repeats,
                                   "alone, one run" if once else alone)

        chosen = [peer for peer in PEERS if peer in options.systems and "everyday" in suites]
        # On a LAN the peers are bound by the CPU, and would slow each other.
        if options.side_by_side and self.name == "wan" and len(chosen) > 1:
            with ThreadPoolExecutor(len(chosen)) as pool:
                for done in as_completed([pool.submit(self.measure, peer, "everyday", 1, SIDE_BY_SIDE)
                                          for peer in chosen]):
                    yield done.result()
        else:
            for peer in chosen:
                yield self.measure(peer, "everyday", 1, "alone, one run")


def describe_inputs(inputs: Inputs) -> str:
    sizes = [path.stat().st_size for path in inputs.tree.rglob("*") if path.is_file()]
    return (f"a tree of {len(sizes)} kernel headers ({sum(sizes) / 1e6:.1f} MB), and a random file of "
            f"{inputs.file_mib} MiB")


def _conditions(results: Comparison) -> object:
    return results["hardware"], results["link"], results["inputs"]


def measure_and_store(this: Round, store: Store) -> bool:
    """Save after each measurement, so that an interrupted run keeps what it has. False if one failed."""
    results = Comparison(hardware=describe_hardware(this.options.scratch), link=this.link,
                         inputs=describe_inputs(this.inputs), measurements=[])
    stored = store.comparison(this.name)
    if stored and _conditions(stored) == _conditions(results):
        results = stored
    elif stored:
        print(f"The stored {this.name} figures are of another machine, link or input, so they will go.",
              file=sys.stderr)
    succeeded = True
    for new in this.measure_all():
        results["measurements"] = [old for old in results["measurements"]
                                   if (old["system"], old["suite"]) != (new["system"], new["suite"])] + [new]
        store.save(this.name, results)
        succeeded &= not new["failure"]
    return succeeded


def measure(options: argparse.Namespace, store: Store) -> bool:
    prepare("bench", *(SYSTEMS[system].packages for system in options.systems))
    origin = describe_origin("bench/run")
    succeeded = True
    with scratch_folder(options.scratch) as folder:
        inputs = Inputs(folder, TREE / "can", 4) if options.tiny else Inputs(folder, TREE, 100)
        for name in options.links:
            link = Link(rtt_ms=options.rtt or LINKS[name]["rtt_ms"], mbit=options.mbit or LINKS[name]["mbit"])
            succeeded &= measure_and_store(Round(name, link, inputs, origin, options), store)
    return succeeded


def parse_options() -> argparse.Namespace:
    parser = arguments.make_parser("bench/run", __doc__)
    for flag, choices in (("--systems", [*SYSTEMS]), ("--links", [*LINKS]), ("--suites", [*SUITES])):
        parser.add_argument(flag, nargs="+", choices=choices, default=choices, metavar="NAME",
                            help=f"any of {', '.join(choices)} (all)")
    parser.add_argument("--side-by-side", action="store_true",
                        help="on the wan link, run the peers at the same time, each on a link of its own")
    parser.add_argument("--repeats", type=arguments.count, default=3, metavar="N",
                        help="runs of Hither, bare FUSE and the local disk, of which the median counts (3)")
    parser.add_argument("--rtt", type=arguments.amount, metavar="MS", help="another round trip")
    parser.add_argument("--mbit", type=arguments.amount, help="another rate")
    parser.add_argument("--redraw", action="store_true", help="measure nothing, and use the stored figures")
    options = parser.parse_args()
    if "hither" in options.systems:
        options.systems = [*options.systems, "bare-fuse"]  # Hither's limits come from the same run.
    return options


def main() -> int:
    options = parse_options()
    store = Store(standard=not (options.tiny or options.rtt or options.mbit))
    try:
        succeeded = options.redraw or measure(options, store)
    except Stopped:
        raise SystemExit("Stopped. What was finished is stored, and --redraw shows it.") from None
    except Failure as failure:
        raise SystemExit(str(failure)) from None
    checks = pages.publish(store)
    if not checks:
        raise SystemExit(f"There are no figures in {store.results}; measure some first.")
    held = [pages.report(name, rows) for name, rows in checks.items()
            if options.redraw or name in options.links]
    return 0 if succeeded and (all(held) or not options.check) else 1


if __name__ == "__main__":
    sys.exit(main())
