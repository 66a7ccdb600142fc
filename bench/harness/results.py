"""What bench/results/*.json hold, and the facts about a run that go with its figures."""

import datetime
import json
import os
import platform
import shlex
import subprocess
import sys
from pathlib import Path
from typing import TypedDict, cast

from .processes import BUILD, ROOT, Failure, run

PACKAGES = ("g++", "libfuse3-3", "libsqlite3-0", "git", "rsync", "python3", "nodejs", "node-lodash", "sshfs",
            "openssh-server", "rclone", "moosefs-client", "ceph-fuse")


class Link(TypedDict):
    rtt_ms: float
    mbit: float


class Figure(TypedDict):
    seconds: float  # Until the server held what was written.
    returned: float  # Seconds until the program returned.
    sent: float  # Bytes on the client's end of the link, with packet headers.
    received: float
    server_waits: float  # Hither only.


class Origin(TypedDict):
    date: str
    command: str
    commit: str
    packages: dict[str, str]


class Measurement(TypedDict):
    """One suite on one system."""

    system: str
    suite: str
    origin: Origin
    method: str
    jobs: dict[str, list[Figure]]  # A figure for each repeat.
    failure: str  # Why the jobs stop short, if they do.


class Comparison(TypedDict):
    """wan.json and lan.json."""

    hardware: str
    link: Link
    inputs: str
    measurements: list[Measurement]


class ScaleSizes(TypedDict):
    few_files: int
    many_files: int
    samples: int
    huge_file_mib: int
    large_files: int
    large_file_mib: int
    reads: int


class ScalePart(TypedDict):
    origin: Origin
    figures: dict[str, float]
    failure: str


class Scale(TypedDict):
    """scale.json."""

    hardware: str
    sizes: ScaleSizes
    parts: dict[str, ScalePart]


def describe_hardware(scratch: Path) -> str:
    names = [line.partition(":")[2].strip() for line in Path("/proc/cpuinfo").read_text().splitlines()
             if line.startswith("model name")]
    memory_gib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1 << 30)
    disk = run("findmnt", "--noheadings", "--output", "FSTYPE", "--target", scratch).split()[-1]
    return (f"{len(os.sched_getaffinity(0))} cores of {names[0] if names else platform.machine()}, "
            f"{memory_gib:.0f} GiB of memory, {disk}, Linux {platform.release().partition('-')[0]}, "
            f"{platform.freedesktop_os_release()['PRETTY_NAME']}")


def describe_origin(program: str) -> Origin:
    # dpkg-query fails if one of the packages is unknown, but lists the others.
    listed = subprocess.run(["dpkg-query", "--show", *PACKAGES], capture_output=True, text=True).stdout
    versions = {words[0].partition(":")[0]: words[1]
                for words in map(str.split, listed.splitlines()) if len(words) == 2}
    try:
        commit = run("git", "-c", "safe.directory=*", "-C", ROOT, "describe", "--always").strip()
        if run("git", "-c", "safe.directory=*", "-C", ROOT, "--no-optional-locks", "status", "--porcelain",
               "src", "proto"):
            commit += " with changes"
    except Failure:
        commit = "unknown"
    return Origin(date=datetime.datetime.now(datetime.timezone.utc).strftime("%Y-%m-%d %H:%M UTC"),
                  command=shlex.join([program, *sys.argv[1:]]), commit=commit, packages=versions)


def describe_failure(failure: Failure) -> str:
    return str(failure).replace(f"{ROOT}/", "")


class Store:
    """Where figures, tables and the chart go. Only runs with the standard settings reach the project's own
    pages; a trial goes to the build folder."""

    def __init__(self, standard: bool) -> None:
        trial = BUILD / "bench-trial"
        self.results = ROOT / "bench/results" if standard else trial
        self.docs = ROOT / "docs" if standard else trial

    def _load(self, name: str) -> object:
        path = self.results / f"{name}.json"
        try:
            return json.loads(path.read_text()) if path.exists() else None
        except ValueError as error:
            raise SystemExit(f"{path} is not JSON ({error}); restore it or remove it.") from error

    def comparison(self, link: str) -> Comparison | None:
        return cast(Comparison | None, self._load(link))

    def scale(self) -> Scale | None:
        return cast(Scale | None, self._load("scale"))

    def save(self, name: str, results: Comparison | Scale) -> None:
        self.results.mkdir(parents=True, exist_ok=True)
        draft = self.results / f"{name}.json.new"
        draft.write_text(json.dumps(results, indent=1) + "\n")
        draft.replace(draft.with_suffix(""))
