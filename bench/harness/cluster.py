"""Measure Hither on PostgreSQL and S3, through failovers, behind proxies and with many sessions, and check it
against its limits. The limits are meant for the standard sizes."""

import argparse
import statistics
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

from . import failover, proxies
from .engines import Cluster, Site
from .jobs import Inputs, Stopwatch, everyday, expect
from .printed import conduct
from .processes import BUILD, Failure, pause, run, wait_for
from .results import Figure
from .run import LINKS, TREE
from .systems import scratch_folder
from .targets import Check
from .wording import describe_link, percentile, show
from .workers import Worker


@dataclass(frozen=True)
class Sizes:
    repeats: int
    tree: Path
    file_mib: int
    readers: int
    shared_file_mib: int
    sessions: int
    session_seconds: int


STANDARD = Sizes(repeats=3, tree=TREE, file_mib=100, readers=8, shared_file_mib=100, sessions=200,
                 session_seconds=15)
TINY = Sizes(repeats=1, tree=TREE / "can", file_mib=4, readers=2, shared_file_mib=48, sessions=20,
             session_seconds=2)
LINK = LINKS["wan"]
SESSIONS_PER_CLIENT = 10  # Each has nine connections, and a server allows one enrolled client 256.
ONCE = 1.1  # The link's count takes in packet headers, TLS and each client's metadata.


class SessionFigures(TypedDict):
    """What bench/sessions_driver.cpp prints when the time is up."""

    seconds: float
    operations: int
    fewest_operations: int
    errors: int
    fsync_seconds: list[float]


def at_most(what: str, value: float, limit: float, unit: str = "") -> Check:
    return Check(what, value, limit, unit, "at most")


class Parts:
    """Measurements, each on new servers, that give how they stand to their limits."""

    def __init__(self, site: Site, sizes: Sizes) -> None:
        self.site, self.sizes = site, sizes

    def _run_everyday(self, inputs: Inputs, seconds: dict[str, list[float]]) -> int:
        """Return how many objects the bucket gained from before the first mount until untar was synced."""
        cluster = Cluster(self.site, encrypt=True)
        gained: set[str] = set()

        def record(job: str, figure: Figure) -> None:
            seconds.setdefault(job, []).append(figure["seconds"])
            if job == "untar":
                gained.update(cluster.objects() - before)

        with cluster.running_beside(self.site):
            before = cluster.objects()
            run("sync", "-f", cluster.root)  # Or a job would pay for earlier writes.
            everyday(Stopwatch(cluster, record), inputs)
        expect(bool(gained), "listing the bucket")
        return len(gained)

    def engines(self) -> Iterator[Check]:
        seconds: dict[str, list[float]] = {}
        with scratch_folder(self.site.root.parent) as folder:
            inputs = Inputs(folder, self.sizes.tree, self.sizes.file_mib)
            objects = [self._run_everyday(inputs, seconds) for _ in range(self.sizes.repeats)]
        for job, repeats in seconds.items():
            show(f"{job}, median", statistics.median(repeats), "s")
        yield at_most("untar, median", statistics.median(seconds["untar"]), 2.5, "s")
        yield at_most("objects that untar added to the bucket, most", max(objects), 19)

    def _fail_over(self, name: str, fault: Callable[[failover.Trial], None]) -> failover.Outcome:
        outcome = failover.measure(self.site, fault)
        show(f"{name}: longest call", outcome.longest_call_s, "s")
        show("  longest round of calls", outcome.longest_round_s, "s")
        show("  fsyncs acknowledged", outcome.fsyncs, "")
        return outcome

    def failover(self) -> Iterator[Check]:
        for name, fault, repeats in (("server killed", failover.Trial.kill_server, self.sizes.repeats),
                                     ("standby promoted", failover.Trial.promote_standby, self.sizes.repeats),
                                     ("server frozen", failover.Trial.freeze_server, 1)):
            outcomes = [self._fail_over(name, fault) for _ in range(repeats)]
            if fault is not failover.Trial.freeze_server:
                yield at_most(f"{name}: longest call", max(one.longest_call_s for one in outcomes), 10, "s")
            yield at_most(f"{name}: failed calls", sum(one.failed_calls for one in outcomes), 0)
            yield at_most(f"{name}: acknowledged writes lost", sum(one.lost_writes for one in outcomes), 0)

    def proxies(self) -> Iterator[Check]:
        cluster = Cluster(self.site)
        group = proxies.Group(cluster, self.sizes.readers, self.sizes.shared_file_mib)
        with cluster.running_beside(self.site), group.ready():
            calm = group.read(proxies.FILES[0])
            show(f"{len(group.clients)} clients read {group.size >> 20} MiB each", calm.seconds, "s")
            show("  bytes from the origin", calm.origin_bytes / (1 << 20), "MiB")
            yield at_most("bytes from the origin, against the file", calm.origin_bytes / group.size, ONCE,
                          "times")
            disturbed = group.read(proxies.FILES[1], kill=True)
            show("the same, with a proxy killed", disturbed.seconds, "s")
            show("  bytes from the origin", disturbed.origin_bytes / (1 << 20), "MiB")
            show("  read when it was killed", group.read_at_kill * 100, "%")
        yield at_most("failed reads, also with a proxy killed", calm.failed_reads + disturbed.failed_reads, 0)
        yield at_most("wrong bytes, also with a proxy killed", calm.wrong_bytes + disturbed.wrong_bytes, 0)

    def sessions(self) -> Iterator[Check]:
        sessions, seconds = self.sizes.sessions, self.sizes.session_seconds
        cluster = Cluster(self.site, client_host="server")
        with cluster.running_beside(self.site):
            home = cluster.home("driver")
            profiles = [f"client{index}" for index in range(0, sessions, SESSIONS_PER_CLIENT)]
            for profile in profiles:
                cluster.join(profile, home)
            driver = Worker[SessionFigures](cluster, "driver", BUILD / "bin/sessions-driver", sessions,
                                            seconds, *profiles, host="server", variables=home)
            wait_for("the sessions", lambda: driver.reports() or driver.process.has_ended(), patience_s=120)
            counts = []  # Each is from after the driver's first report and before its second.
            for _ in range(seconds * 2):
                count = cluster.volume()["connected_sessions"]
                if len(driver.reports()) != 1:
                    break
                counts.append(count)
                pause(0.5)
            figures = driver.finish()[1]
            show("operations a second", figures["operations"] / figures["seconds"], "")
            show("operations of the slowest session", figures["fewest_operations"], "")
            expect(figures["fewest_operations"] > 0, "a session")
            for percent in (50, 99):
                show(f"fsync, p{percent}", percentile(figures["fsync_seconds"], percent) * 1e3, "ms")
            show("the server's peak memory", cluster.server.peak_memory_mib(), "MiB")
            if figures["errors"]:
                cluster.show_logs()
        yield Check("sessions connected under load, fewest", min(counts, default=0), sessions, "", "at least",
                    at_least=True)
        yield at_most("errors in those sessions", figures["errors"], 0)


PARTS = {"engines": Parts.engines, "failover": Parts.failover, "proxies": Parts.proxies,
         "sessions": Parts.sessions}


def measure(parts: Parts, name: str, checks: list[Check]) -> bool:
    """False if it failed. What it had measured until then is kept."""
    print(name, flush=True)
    try:
        for check in PARTS[name](parts):
            checks.append(check)
    except Failure as failure:
        print(f"{name} failed: {failure}", file=sys.stderr)
        return False
    return True


def main() -> int:
    succeeded: list[bool] = []

    def measure_all(options: argparse.Namespace) -> list[Check]:
        print(f"at {describe_link(LINK)}")
        site = Site()
        checks: list[Check] = []
        with site.running(LINK, options.scratch):
            parts = Parts(site, TINY if options.tiny else STANDARD)
            succeeded.extend(measure(parts, name, checks) for name in PARTS if name in options.parts)
        return checks

    return conduct("cluster", __doc__, PARTS, measure_all, needs=["engines"]) or int(not all(succeeded))


if __name__ == "__main__":
    sys.exit(main())
