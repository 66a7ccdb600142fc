"""Many clients that read one cold file through a group of proxies on their side of the link."""

import contextlib
import random
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass

from .engines import Cluster
from .load import Progress
from .processes import Failure, Process, pause, run, wait_for
from .systems import CLIENT
from .workers import LOAD, Worker

PORTS = (7500, 7501)
GROUP = "near"
FILES = ("calm", "disturbed")
HEAD_START_S = 0.5  # For every reader to be loaded, so that they begin together.


@dataclass(frozen=True)
class Reading:
    seconds: float
    origin_bytes: int  # All that came over the link, from server and bucket, with packet headers.
    failed_reads: int
    wrong_bytes: int


class Group:
    def __init__(self, cluster: Cluster, clients: int, file_mib: int) -> None:
        self.cluster, self.size = cluster, file_mib << 20
        self.clients = [f"reader{index}" for index in range(clients)]
        self.proxies: dict[int, Process] = {}  # By port.
        self.read_at_kill = 0.0  # The share of all the reading that was done by then.

    @contextlib.contextmanager
    def ready(self) -> Iterator[None]:
        """The files are written before there is a proxy, which would keep what passes through it."""
        cluster = self.cluster
        with cluster.mounted("writer") as top:
            for name in FILES:
                (cluster.root / name).write_bytes(random.Random(name).randbytes(self.size))
                run("dd", f"if={cluster.root / name}", f"of={top / name}", "bs=1M", "conv=fsync",
                    patience_s=120)
        for port in PORTS:
            self.proxies[port] = cluster.spawn(
                "client", cluster.PROGRAM, "proxy", "--data", cluster.root / f"proxy-{port}",
                "--join", cluster.invite("--proxy", GROUP), "--listen", f"{CLIENT}:{port}",
                log_name=f"proxy-{port}")
        for port in PORTS:
            log = cluster.root / f"proxy-{port}.log"
            wait_for("a proxy", lambda: "offered to the volume" in log.read_text())
        with contextlib.ExitStack() as mounts:
            for client in self.clients:
                mounts.enter_context(cluster.mounted(client))
            yield

    def _served(self) -> dict[int, int]:
        """The bytes that each proxy has sent on its open connections, by the kernel's count."""
        served = dict.fromkeys(PORTS, 0)
        for line in self.cluster.on("client", "ss", "-HOtni", "state", "established").splitlines():
            port, sent = int(line.split()[2].rpartition(":")[2]), re.search(r"bytes_sent:(\d+)", line)
            if sent and port in served:
                served[port] += int(sent[1])
        return served

    def _kill_busiest(self, readers: list[Worker[Progress]], before: dict[int, int]) -> None:
        total = self.size * len(readers)
        served: dict[int, int] = {}

        def under_way() -> bool:
            served.update({port: sent - before[port] for port, sent in self._served().items()})
            return sum(served.values()) > total / 8

        wait_for("the proxies to serve the file", under_way)
        self.proxies[max(served, key=lambda port: served[port])].kill()
        offsets = [max((report["offset"] for report in reader.reports()), default=0) for reader in readers]
        if self.size in offsets or sum(served.values()) >= total:
            raise Failure("the proxy was killed too late to disturb every reader; run this again")
        self.read_at_kill = sum(offsets) / total

    def read(self, name: str, kill: bool = False) -> Reading:
        cluster = self.cluster
        served, (_, received) = self._served(), cluster.traffic()
        start = time.monotonic() + HEAD_START_S
        readers = [Worker[Progress](cluster, f"{client}-{name}", *LOAD, "read", cluster.path(client) / name,
                                    cluster.root / name, start) for client in self.clients]
        if kill:
            self._kill_busiest(readers, served)
        ends = [reader.finish()[-1] for reader in readers]
        seconds = time.monotonic() - start
        pause(0.5)  # What is still on its way counts too.
        return Reading(seconds=seconds, origin_bytes=cluster.traffic()[1] - received,
                       failed_reads=sum(end["failed_reads"] for end in ends),
                       wrong_bytes=sum(end["wrong_bytes"] for end in ends))
