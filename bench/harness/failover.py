"""What programs notice when a server or the database dies under them."""

import contextlib
import json
import signal
import time
from collections.abc import Callable
from dataclasses import dataclass

from .engines import Cluster, Site
from .jobs import expect
from .load import LARGE_EVERY, Round
from .processes import Failure, run, wait_for
from .workers import LOAD, Worker

MOUNTS = ("first", "second")
SHARED = "shared"


@dataclass(frozen=True)
class Outcome:
    longest_call_s: float
    longest_round_s: float
    fsyncs: int
    failed_calls: int
    lost_writes: int


class Trial:
    """Two servers, and two mounts. On each, one program writes in a folder of its own, and one in a folder
    whose lease the mounts take from each other."""

    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self.writers: list[tuple[str, Worker[Round]]] = []  # With their folders.

    def carry_on(self) -> None:
        """Return once each program has begun and finished rounds of every kind."""
        since = time.monotonic()
        wait_for("the programs to go on", lambda: all(
            sum(this["began"] > since for this in writer.reports()) >= LARGE_EVERY
            for _, writer in self.writers), patience_s=90)

    def _lose_holder(self, number: signal.Signals) -> str:
        cluster = self.cluster
        holder = cluster.volume()["server"]
        if holder not in cluster.servers:
            raise Failure(f"the volume is on '{holder}', which is none of the servers")
        cluster.data = next(folder for address, folder in cluster.folders.items() if address != holder)
        cluster.servers[holder].send(number)
        self.carry_on()
        expect(cluster.volume()["server"] != holder, "the takeover")
        return holder

    def kill_server(self) -> None:
        self._lose_holder(signal.SIGKILL)

    def freeze_server(self) -> None:
        """It wakes while the programs still run."""
        self.cluster.servers[self._lose_holder(signal.SIGSTOP)].send(signal.SIGCONT)
        self.carry_on()

    def promote_standby(self) -> None:
        primary, standby = self.cluster.databases
        primary.process.kill()
        expect(standby.ask("select pg_promote()") == "t", "the promotion")
        self.carry_on()

    def _work_through(self, fault: Callable[["Trial"], None]) -> list[Round]:
        with contextlib.ExitStack() as mounts:
            for client in MOUNTS:
                top = mounts.enter_context(self.cluster.mounted(client))
                for folder in (client, SHARED):
                    run("mkdir", "-p", top / folder, patience_s=60)
                    name = f"{client}-in-{folder}"
                    writer = Worker[Round](self.cluster, name, *LOAD, "write", top / folder, name)
                    self.writers.append((folder, writer))
            self.carry_on()
            fault(self)
            for _, writer in self.writers:
                writer.process.send(signal.SIGTERM)
            rounds = [this for _, writer in self.writers for this in writer.finish()]
        return rounds

    def measure(self, fault: Callable[["Trial"], None]) -> Outcome:
        rounds = self._work_through(fault)
        with self.cluster.mounted("checker") as top:
            checkers = [Worker[dict[str, int]](self.cluster, f"check-{writer.name}", *LOAD, "verify",
                                               top / folder, writer.name, writer.record)
                        for folder, writer in self.writers]
            lost = sum(checker.finish()[0]["lost"] for checker in checkers)
        checked = json.loads(self.cluster.administer("fsck", "--verify-data", "--json"))
        expect(any(report["volume"] == Cluster.VOLUME and report["clean"] for report in checked), "fsck")
        failures = [this["failure"] for this in rounds if this["failure"]]
        if failures or lost:
            print(*failures[:5], sep="\n")
            self.cluster.show_logs()
        return Outcome(longest_call_s=max(this["longest_call_s"] for this in rounds),
                       longest_round_s=max(this["seconds"] for this in rounds),
                       fsyncs=sum(len(this["acknowledged"]) for this in rounds),
                       failed_calls=len(failures), lost_writes=lost)


def measure(site: Site, fault: Callable[[Trial], None]) -> Outcome:
    cluster = Cluster(site, servers=2, standby=fault is Trial.promote_standby)
    with cluster.running_beside(site):
        return Trial(cluster).measure(fault)
