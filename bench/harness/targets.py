"""The speeds that Hither aims for, and whether a set of results reaches them.

No network file system on FUSE can beat what FUSE costs with no network, plus the round trips that a job
cannot avoid. So the limits are built from bare FUSE and the peers on the same machine, not from seconds.
"""

import statistics
from dataclasses import dataclass
from typing import Literal

from .results import Comparison, Scale

TITLES = {"hither": "Hither", "bare-fuse": "bare FUSE", "local": "local disk", "sshfs": "sshfs",
          "rclone": "rclone", "moosefs": "MooseFS", "cephfs": "CephFS",
          "hither-export": "export", "hither-export-exclusive": "exclusive export"}
PEERS = ("sshfs", "rclone", "moosefs", "cephfs")

# The everyday jobs, each with the round trips that it may take.
ROUND_TRIPS = {"untar": 10, "git-clone": 12, "git-status": 0, "rm-rf": 6, "ls-cold": 1, "grep-cold": 14,
               "grep-warm": 0, "sqlite-20": 95, "write-100M": 34, "read-100M-cold": 31, "rewrite-100M": 14,
               "read-100M-remount": 3}
# These fill the link, and all other work has to hide behind that.
LINK_BOUND = ("write-100M", "read-100M-cold")
# rclone's fsync does not reach its server, so it does an easier job than the others.
UNLIKE = {("rclone", "sqlite-20")}
PROGRAMS = ("rsync", "venv", "python-cold", "node-cold", "find-cold", "sed-cold")
THREE_TIMES_ON_A_LAN = ("untar", "git-clone", "grep-cold")
TWENTY_TIMES_SSHFS = (("hither-export", "grep-cold"), ("hither-export-exclusive", "grep-cold"),
                      ("hither-export-exclusive", "untar"))

LAYOUTS = {"spread": "1,000 to a directory", "flat": "in one directory"}
SCALE_STEPS = ("stat", "list", "create", "rename", "remove")
CREATES_A_SECOND = 50_000
LARGEST_GROWTH = 1.5
MEMORY_MIB = {"client": 512, "server": 1024}
OUTAGE_LIMITS = {"short_cut_s": ("resuming after a cut of 3 s", 2),
                 "long_cut_s": ("resuming after a cut of 35 s", 2),
                 "cut_and_move_s": ("resuming after a cut of 10 s, at a new address", 2),
                 "move_s": ("resuming at a new address", 2), "noticed_s": ("noticing a cut", 10)}

Field = Literal["seconds", "returned", "sent", "received", "server_waits"]


@dataclass(frozen=True)
class Check:
    what: str
    value: float
    limit: float
    unit: str
    rule: str
    at_least: bool = False

    @property
    def holds(self) -> bool:
        return self.value >= self.limit if self.at_least else self.value <= self.limit


def _family(system: str) -> str:
    return system if system in TITLES else system.partition("-")[0]


def figure(results: Comparison, system: str, job: str, field: Field = "seconds") -> float | None:
    """The median of the repeats. Of a system's variants, such as rclone-sftp, the best counts."""
    return min((statistics.median(repeat[field] for repeat in measurement["jobs"][job])
                for measurement in results["measurements"]
                if job in measurement["jobs"] and system in (measurement["system"],
                                                             _family(measurement["system"]))),
               default=None)


def best_peer(results: Comparison, job: str) -> tuple[float, str] | None:
    return min(((seconds, TITLES[peer]) for peer in PEERS
                if (peer, job) not in UNLIKE and (seconds := figure(results, peer, job)) is not None),
               default=None)


def _with_round_trips(floor: float, round_trips: int, rtt_s: float) -> tuple[float, str]:
    return 1.5 * floor + 0.025 + round_trips * rtt_s, f"1.5 × bare FUSE + 25 ms + {round_trips} RTT"


def _wan_limit(results: Comparison, job: str, floor: float) -> tuple[float, str]:
    rtt_s = results["link"]["rtt_ms"] / 1000
    if job in PROGRAMS:
        return 2 * floor + 60 * rtt_s, "2 × bare FUSE + 60 RTT"
    if job not in ROUND_TRIPS:
        return _with_round_trips(floor, 1, rtt_s)
    round_trips = ROUND_TRIPS[job]
    limit = ((round_trips * rtt_s, f"{round_trips} RTT") if job in LINK_BOUND
             else _with_round_trips(floor, round_trips, rtt_s))
    peer = best_peer(results, job)
    return (peer[0], f"{peer[1]}, which beats {limit[1]}") if peer and peer[0] < limit[0] else limit


def wan_checks(results: Comparison) -> list[Check]:
    """One for each limit whose figures are there."""
    checks = []
    for job in (*ROUND_TRIPS, *PROGRAMS, "overwrite-1K", "random-read-64K"):
        seconds, floor = figure(results, "hither", job), figure(results, "bare-fuse", job)
        if seconds is not None and floor is not None:
            limit, rule = _wan_limit(results, job, floor)
            checks.append(Check(f"`{job}`", seconds, limit, "s", rule))
    budgets: tuple[tuple[str, Field, int], ...] = (("overwrite-1K", "sent", 16),
                                                   ("random-read-64K", "received", 512))
    for job, field, limit_kib in budgets:
        if (traffic := figure(results, "hither", job, field)) is not None:
            checks.append(Check(f"`{job}`, {field}", traffic / 1024, limit_kib, "KiB", "on the wire"))
    seconds = figure(results, "hither", "sqlite-20-local", "returned")
    floor = figure(results, "bare-fuse", "sqlite-20-local", "returned")
    if seconds is not None and floor is not None:
        checks.append(Check("`sqlite-20-local`, until it returns", seconds, 3 * floor, "s", "3 × bare FUSE"))
    for system, job in TWENTY_TIMES_SSHFS:
        seconds, sshfs = figure(results, system, job), figure(results, "sshfs", job)
        if seconds is not None and sshfs is not None:
            checks.append(Check(f"`{job}`, {TITLES[system]}", seconds, sshfs / 20, "s", "sshfs ÷ 20"))
    return checks


def lan_checks(results: Comparison) -> list[Check]:
    checks = []
    for job in ROUND_TRIPS:
        seconds, peer = figure(results, "hither", job), best_peer(results, job)
        if seconds is not None and peer:
            factor, share = (3, "a third of ") if job in THREE_TIMES_ON_A_LAN else (1, "")
            rule = f"{share}the best peer, {peer[1]}"
            checks.append(Check(f"`{job}`", seconds, peer[0] / factor, "s", rule))
    return checks


def scale_checks(results: Scale) -> list[Check]:
    sizes = results["sizes"]
    few, many = f"{sizes['few_files']:,}", f"{sizes['many_files']:,}"
    situations = {layout: f"{many} files, {words}" for layout, words in LAYOUTS.items()} | {
        "huge-file": f"a file of {sizes['huge_file_mib']:,} MiB",
        "large-files": f"random reads in {sizes['large_files']:,} files of {sizes['large_file_mib']} MiB",
        "outages": f"{sizes['many_files'] // 2:,} files seen, at 50 ms"}
    checks = []
    for name, situation in situations.items():
        figures = results["parts"][name]["figures"] if name in results["parts"] else {}
        if "creates_a_second" in figures:
            checks.append(Check(f"durable creates: {situation}", figures["creates_a_second"],
                                CREATES_A_SECOND, "/s", "at least; no FUSE", at_least=True))
        for step in SCALE_STEPS:
            if (cost := figures.get(f"{step}_us_many")) is not None:
                checks.append(Check(f"`{step}`: {situation}", cost,
                                    LARGEST_GROWTH * figures[f"{step}_us_few"], "µs",
                                    f"{LARGEST_GROWTH} × its cost with {few}"))
        for key, (what, limit_s) in OUTAGE_LIMITS.items():
            if key in figures:
                checks.append(Check(f"{what}: {situation}", figures[key], limit_s, "s", "at most"))
        if "mount_s" in figures:
            checks.append(Check(f"mounting: {situation}", figures["mount_s"], 1, "s", "until it answers"))
        for side, limit_mib in MEMORY_MIB.items():
            if f"{side}_mib" in figures:
                checks.append(Check(f"{side}'s memory: {situation}", figures[f"{side}_mib"], limit_mib, "MiB",
                                    "peak resident"))
    return checks
