"""Compare programs under the preload library with the same programs on a mount and on the local disk, and
check the ratios against their limits. The limits are meant for the standard sizes."""

import argparse
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from .jobs import GIT, Inputs, expect, grep, same_lines
from .printed import conduct
from .processes import Word, pause, run, wait_for
from .run import LINKS, TREE
from .systems import Hither
from .targets import Check
from .wording import show

LIBRARY = Hither.PROGRAM.with_name("libhither-preload.so")
STARTS = 200


@dataclass(frozen=True)
class Place:
    """A folder, and the environment in which programs see it."""

    top: Path
    variables: Mapping[str, str]

    def run(self, *command: Word) -> str:
        return run(*command, variables=self.variables)

    def sync(self) -> None:
        self.run(Hither.PROGRAM, "sync", self.top)


class Parts:
    """Two clients of one server. Each comparison takes its sides in turn, and counts their medians."""

    def __init__(self, hither: Hither, inputs: Inputs, mount: Place, library: Place, repeats: int) -> None:
        self.hither, self.inputs, self.repeats = hither, inputs, repeats
        self.mount, self.library = mount, library
        self.local = Place(hither.root, hither.home("library"))

    def compare(self, what: str, job: Callable[[Place], object], other: Place, repeats: int,
                before: Callable[[Place], object] = lambda _: None) -> float:
        """The library's time as a multiple of the other's."""
        sides = [(self.library, list[float]()), (other, list[float]())]
        for turn in range(repeats):
            for place, times in sides[::-1] if turn % 2 else sides:
                before(place)
                began = time.perf_counter()
                job(place)
                times.append(time.perf_counter() - began)
        ours, theirs = (statistics.median(times) * 1e3 for _, times in sides)
        show(f"{what}, with the library", ours, "ms")
        show(f"{what}, {'on the mount' if other is self.mount else 'on the local disk'}", theirs, "ms")
        return ours / theirs

    def untar(self) -> list[Check]:
        """Each tree has bytes of its own, or the server would hold its chunks already."""
        made = iter(range(sys.maxsize))
        source, archive = self.hither.root / "source", self.hither.root / "new.tar"
        run("cp", "-r", self.inputs.tree, source)

        def make_archive(_: Place) -> None:
            name = f"tree{next(made)}"
            run("find", source, "-type", "f", "-exec", "sed", "-i", f"1i {name}", "{}", "+")
            run("tar", "-cf", archive, "-C", source, f"--transform=s,^\\.,{name},", ".")
            run("sync", "-f", archive)

        def unpack(place: Place) -> None:
            place.run("tar", "-xf", archive, "-C", place.top)
            place.sync()

        ratio = self.compare("untar", unpack, self.mount, 3 * self.repeats, make_archive)
        return [Check("untar, against the mount", ratio, 1, "times", "at most")]

    def warm(self) -> list[Check]:
        counts = run(*grep(self.inputs.tree))

        def search(place: Place) -> None:
            expect(same_lines(place.run(*grep(place.top / "tree")), counts), "grep")

        def status(place: Place) -> None:
            expect(place.run(*GIT, "-C", place.top / "clone", "status", "--porcelain") == "", "git status")

        for place in (self.mount, self.library):
            place.run("cp", "-r", self.inputs.tree, place.top / "tree")
            place.run(*GIT, "clone", "-q", f"file://{self.inputs.repository}", place.top / "clone")
            pause(1.1)  # git rereads files that are as young as its index.
            search(place)
            status(place)
            place.sync()
        return [Check(f"{name}, against the mount", self.compare(name, job, self.mount, 3 * self.repeats), 3,
                      "times", "at most") for name, job in (("grep-warm", search), ("git-status", status))]

    def read(self) -> list[Check]:
        for place in (self.local, self.library):
            place.run("cp", self.inputs.big, place.top / "read")
            place.run("cmp", self.inputs.big, place.top / "read")
        self.library.sync()
        run("sync", "-f", self.local.top)
        ratio = self.compare(f"reading {self.inputs.file_mib} MiB", lambda place: place.run(
            "dd", f"if={place.top / 'read'}", "of=/dev/null", "bs=64K"), self.local, 9 * self.repeats)
        return [Check("a warm read, of the local disk's speed", 100 / ratio, 80, "%", "at least", True)]

    def bystanders(self) -> list[Check]:
        """Programs that touch only local files."""
        source = self.hither.root / "program.cpp"
        source.write_text("#include <iostream>\nint main() { std::cout << 1; }\n")
        jobs: dict[str, tuple[Word, ...]] = {
            "grep": grep(self.inputs.tree.parent), "g++": ("g++", "-o", source.with_suffix(""), source),
            "python": ("python3", "-Ic", "import asyncio, email.mime.text, http.server, unittest")}
        checks = []
        for name, command in jobs.items():
            def job(place: Place, command: tuple[Word, ...] = command) -> None:
                place.run(*command)
            ratio = self.compare(f"local {name}", job, self.local, 9 * self.repeats)
            checks.append(Check(f"local {name}, against no library", ratio, 1.03, "times", "at most"))
        loop = f"for i in $(seq {STARTS}); do /bin/true; done"
        self.compare(f"starting {STARTS} programs", lambda place: place.run("sh", "-c", loop), self.local,
                     self.repeats)
        began = time.perf_counter()
        for _ in range(self.repeats):
            self.local.run(Hither.PROGRAM, "run", Hither.PROFILE, self.hither.path("other"), "--", "true")
        show("hither run with an agent up, mean", (time.perf_counter() - began) / self.repeats * 1e3, "ms")
        return checks


PARTS = {"untar": Parts.untar, "warm": Parts.warm, "read": Parts.read, "bystanders": Parts.bystanders}


def measure(hither: Hither, inputs: Inputs, names: list[str], repeats: int) -> list[Check]:
    point, home = hither.path("library"), hither.home("library")
    # Its command prints the environment that `hither run` gives, and keeps the agent up.
    printed = hither.root / "environment"
    hither.spawn("client", Hither.PROGRAM, "run", Hither.PROFILE, point, "--", "sh", "-c",
                 'echo "$HITHER_MOUNTS"; exec sleep infinity', variables=home, output=printed)
    wait_for("the agent", printed.read_text)
    seen = home | {"LD_PRELOAD": str(LIBRARY), "HITHER_MOUNTS": printed.read_text().strip()}
    with hither.mounted("mount") as top:
        places = Place(top / "by-mount", hither.home("mount")), Place(point / "by-library", seen)
        for place in places:
            place.run("mkdir", place.top)
            place.sync()
        parts = Parts(hither, inputs, *places, repeats)
        return [check for name in names for check in PARTS[name](parts)]


def measure_all(options: argparse.Namespace) -> list[Check]:
    hither = Hither()
    with hither.running(LINKS["wan"], options.scratch):
        inputs = Inputs(hither.root, TREE / "can", 4) if options.tiny else Inputs(hither.root, TREE, 100)
        return measure(hither, inputs, options.parts, 1 if options.tiny else 7)


if __name__ == "__main__":
    sys.exit(conduct("preload", __doc__, PARTS, measure_all))
