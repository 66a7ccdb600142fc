"""A file system behind an emulated link: the interface, Hither, and the two yardsticks."""

import contextlib
import json
import shutil
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

from .processes import BUILD, ROOT, Failure, Process, Word, run, wait_for
from .results import Link

WANLINK = ROOT / "bench/wanlink"
SERVER = "10.77.0.1"
CLIENT = "10.77.0.2"


def is_mounted(path: Path) -> bool:
    return f" {path} ".encode() in Path("/proc/mounts").read_bytes()


@contextlib.contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    folder = Path(tempfile.mkdtemp(prefix="hither-", dir=parent.resolve()))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


class System:
    """A server on a test host, inside `with system.running(...)`. Each client's name stands for a machine
    with caches of its own."""

    packages = "bench"  # A purpose in scripts/lib/packages.sh.

    def __init__(self) -> None:
        self.clients: dict[str, Process] = {}
        self._undo = contextlib.ExitStack()

    @contextlib.contextmanager
    def running(self, link: Link, scratch: Path, loss_percent: float = 0) -> Iterator[None]:
        with scratch_folder(scratch) as self.root, self._undo:
            self.link_name = self.root.name
            run(WANLINK, "up", self.link_name, link["rtt_ms"], link["mbit"], loss_percent, stoppable=False)
            self._undo.callback(run, WANLINK, "down", self.link_name, stoppable=False)
            with self._started():
                yield

    @contextlib.contextmanager
    def running_beside(self, other: "System") -> Iterator[None]:
        """As running(), but on the two hosts of a system that is running already."""
        with scratch_folder(other.root.parent) as self.root, self._undo:
            self.link_name = other.link_name
            with self._started():
                yield

    @contextlib.contextmanager
    def _started(self) -> Iterator[None]:
        self.data = self.root / "data"
        self.data.mkdir()
        try:
            self.start()
            yield
        except Failure:
            self.show_logs()
            raise

    def show_logs(self) -> None:
        for log in sorted(self.root.glob("*.log")):
            print(f"The end of {log.name}:\n{log.read_text(errors='replace')[-1500:]}", file=sys.stderr)

    @contextlib.contextmanager
    def mounted(self, client: str, local_fsync: bool = False) -> Iterator[Path]:
        """After a failure, the end of running() clears the mount away."""
        path = self.path(client)
        path.mkdir(exist_ok=True)
        self._undo.callback(self._force_unmount, path)
        self.clients[client] = self.attach(client, local_fsync)
        wait_for("the mount", lambda: is_mounted(path))
        run("stat", "--file-system", path)  # Waits for the mount to answer, but looks at no file.
        yield path
        self.detach(client)
        self.clients.pop(client).wait(120)

    @staticmethod
    def _force_unmount(path: Path) -> None:
        if is_mounted(path):
            run("umount", "--no-canonicalize", "--lazy", "--force", path, patience_s=30, stoppable=False)

    def path(self, client: str) -> Path:
        return self.root / f"mount-{client}"

    def on(self, host: str, *command: Word, variables: Mapping[str, str] | None = None) -> str:
        """Run a program on the host "server" or "client"."""
        return run(WANLINK, host, self.link_name, *command, variables=variables)

    def spawn(self, host: str, *command: Word, variables: Mapping[str, str] | None = None,
              log_name: str = "", output: Path | None = None) -> Process:
        """What it prints goes to the host's log, unless another log or an output is named."""
        path = self.root / f"{log_name or host}.log"
        with open(path, "ab") as log, open(output or path, "ab") as printed:
            process = Process(WANLINK, host, self.link_name, *command, output=printed, errors=log,
                              variables=variables)
        self._undo.callback(process.kill)
        return process

    def await_port(self, port: int) -> None:
        wait_for(f"port {port}", lambda: self.on("server", "ss", "-Hltn", f"sport = :{port}"))

    def traffic(self) -> tuple[int, int]:
        """Bytes that the client's host has sent and received, with packet headers."""
        sent, received = run(WANLINK, "bytes", self.link_name).split()
        return int(sent), int(received)

    # What differs between systems.

    def start(self) -> None:
        """Start the server."""

    def enrol(self, client: str) -> None:
        """Do what a machine needs only once, before it first mounts."""

    def attach(self, client: str, local_fsync: bool) -> Process:
        """Start a mount's process. `local_fsync` matters only where there is such a choice."""
        raise NotImplementedError

    def detach(self, client: str) -> None:
        wait_for("the unmount", lambda: run("umount", self.path(client)) == "")

    def settle(self, client: str) -> None:
        """Return once the server holds everything that this client wrote."""
        run("sync", "-f", self.path(client))

    def server_waits(self, client: str) -> int:
        """How often the client's calls have waited for the server, or 0 if it does not say."""
        return 0


class Local(System):
    """The machine's own disk, with its page cache warm."""

    def path(self, client: str) -> Path:
        return self.data

    @contextlib.contextmanager
    def mounted(self, client: str, local_fsync: bool = False) -> Iterator[Path]:
        yield self.data


class BareFuse(System):
    """libfuse's example passthrough on the local disk: what FUSE costs with no network."""

    def start(self) -> None:
        flags = run("pkg-config", "--cflags", "--libs", "fuse3").split()
        run("cc", "-O2", "-o", self.root / "passthrough",
            "/usr/share/doc/libfuse3-dev/examples/passthrough_ll.c", *flags)

    def attach(self, client: str, local_fsync: bool) -> Process:
        return self.spawn("client", self.root / "passthrough", "-f", "-o",
                          f"source={self.data},cache=always,writeback", self.path(client))

    def settle(self, client: str) -> None:
        run("sync", "-f", self.path(client), self.data)


class Hither(System):
    """With its default settings."""

    PROGRAM = BUILD / "bin/hither"
    PROFILE = "disk"

    def __init__(self, client_host: str = "client") -> None:
        """With "server", clients reach the server over loopback and the link stays idle."""
        super().__init__()
        self.client_host = client_host

    def start(self) -> None:
        self.server = self.spawn("server", self.PROGRAM, "serve", "--data", self.data,
                                 "--listen", f"{SERVER}:7400", *self.serve_flags())
        wait_for("the server", lambda: run(self.PROGRAM, "volume", "list", "--data", self.data))

    def serve_flags(self) -> tuple[Word, ...]:
        return ()

    def home(self, client: str) -> dict[str, str]:
        """The variables of a client, which joins the volume when it is first named."""
        home = self.root / f"home-{client}"
        variables = {f"XDG_{kind}": str(home / kind.lower())
                     for kind in ("CONFIG_HOME", "CACHE_HOME", "STATE_HOME", "DATA_HOME", "RUNTIME_DIR")}
        if not home.exists():
            for folder in variables.values():
                Path(folder).mkdir(0o700, parents=True)
            self.join(self.PROFILE, variables)
        return variables

    def invite(self, *flags: Word) -> str:
        return run(self.PROGRAM, "invite", "--data", self.data, *flags).strip()

    def join(self, profile: str, variables: Mapping[str, str]) -> None:
        self.on(self.client_host, self.PROGRAM, "join", self.invite(), "--name", profile, variables=variables)

    def enrol(self, client: str) -> None:
        self.home(client)

    def command(self, client: str, *words: Word) -> str:
        """Of those that talk only to a mount's process."""
        return run(self.PROGRAM, *words, variables=self.home(client))

    def attach(self, client: str, local_fsync: bool) -> Process:
        flags = ("--fsync", "local") if local_fsync else ()
        return self.spawn(self.client_host, self.PROGRAM, "mount", self.PROFILE, self.path(client),
                          "--foreground", *flags, variables=self.home(client))

    def detach(self, client: str) -> None:
        self.command(client, "unmount", self.path(client))

    def settle(self, client: str) -> None:
        self.command(client, "sync", self.path(client))

    def server_waits(self, client: str) -> int:
        return int(json.loads(self.command(client, "status", self.path(client), "--json"))["server_waits"])


class HitherExport(Hither):
    """A folder of ordinary files, written through."""

    def serve_flags(self) -> tuple[Word, ...]:
        (self.root / "exported").mkdir(exist_ok=True)
        return "--export", self.root / "exported"


class HitherExclusiveExport(HitherExport):
    def serve_flags(self) -> tuple[Word, ...]:
        return *super().serve_flags(), "--exclusive"
