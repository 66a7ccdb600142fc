"""The jobs, in suites. A writing job is timed until the server holds its data, a cold job runs on a client
that is new, and what a job reads is checked against the source."""

import contextlib
import json
import random
import statistics
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from .processes import Failure, Word, pause, run
from .results import Figure
from .systems import System

GIT = ("git", "-c", "safe.directory=*", "-c", "user.name=bench", "-c", "user.email=bench@example.org",
       "-c", "gc.auto=0")
BLOCKS = (sys.executable, "-I", Path(__file__).with_name("blocks.py"))
SQL = "create table t(x);" + "insert into t values(randomblob(1000));" * 20
WIDE_FILES = 100
SINGLE_OPERATIONS = 20
LODASH = Path("/usr/share/nodejs/lodash")
NODE_PROGRAM = """\
for (const part of "array collection function lang math object seq string util".split(" ")) {
  require("lodash/" + part);
}
console.log(require.resolve("lodash/chunk"));
"""

# Systems that run side by side take turns at the jobs that are bound by the CPU, not by the link.
_heavy_turn = threading.Lock()


class Inputs:
    """What the jobs copy and compare with. Made once, and then only read."""

    def __init__(self, folder: Path, tree: Path, file_mib: int) -> None:
        self.tree, self.file_mib = tree, file_mib
        self.archive, self.repository = folder / "tree.tar", folder / "repository"
        self.big, self.edited = folder / "big", folder / "edited"
        run("tar", "-cf", self.archive, "-C", tree.parent, tree.name)
        run("cp", "-r", tree, self.repository)
        for words in (("init", "-q"), ("add", "."), ("commit", "-qm", "tree"), ("gc", "-q")):
            run(*GIT, "-C", self.repository, *words)
        big = random.Random(1).randbytes(file_mib << 20)
        inserted_at = 12_345_678 % len(big)
        self.big.write_bytes(big)
        self.edited.write_bytes(big[:inserted_at] + b"!" + big[inserted_at:])


class Stopwatch:
    """Times jobs on one running system."""

    def __init__(self, system: System, record: Callable[[str, Figure], None]) -> None:
        self.system, self._record = system, record

    @contextlib.contextmanager
    def _metered(self, job: str, client: str, operations: int = 1) -> Iterator[Figure]:
        """The body fills in the times."""
        figure = Figure(seconds=0, returned=0, sent=0, received=0, server_waits=0)
        waits, (sent, received) = self.system.server_waits(client), self.system.traffic()
        yield figure
        sent_after, received_after = self.system.traffic()
        figure["sent"] = (sent_after - sent) / operations
        figure["received"] = (received_after - received) / operations
        figure["server_waits"] = (self.system.server_waits(client) - waits) / operations
        self._record(job, figure)

    def time(self, job: str, client: str, *command: Word, writes: bool = False) -> str:
        with self._metered(job, client) as figure:
            began = time.perf_counter()
            output = run(*command)
            figure["returned"] = time.perf_counter() - began
            if writes:
                self.system.settle(client)
            figure["seconds"] = time.perf_counter() - began
        return output

    @contextlib.contextmanager
    def timed_mount(self, job: str, client: str) -> Iterator[None]:
        """Shows what a system fetches while it mounts, which the cold jobs after it do not pay for."""
        self.system.enrol(client)
        (sent, received), began = self.system.traffic(), time.perf_counter()
        with self.system.mounted(client):
            seconds = time.perf_counter() - began
            sent_after, received_after = self.system.traffic()
            self._record(job, Figure(seconds=seconds, returned=seconds, sent=sent_after - sent,
                                     received=received_after - received, server_waits=0))
            yield

    def time_operations(self, job: str, client: str, operations: int, *command: Word) -> None:
        """For a program that prints its operations' times. Records their median, and their mean cost."""
        with self._metered(job, client, operations) as figure:
            times = json.loads(run(*command))
            figure["seconds"] = figure["returned"] = statistics.median(times)
            pause(1)  # What the operations set off, such as reading ahead, counts too.


def expect(holds: bool, what: str) -> None:
    if not holds:
        raise Failure(f"{what} gave a wrong result")


def grep(tree: Path, word: str = "define") -> tuple[Word, ...]:
    return "env", "-C", tree, "grep", "-rc", word, "."


def same_lines(first: str, second: str) -> bool:
    return sorted(first.splitlines()) == sorted(second.splitlines())


def everyday(watch: Stopwatch, inputs: Inputs) -> None:
    """What every system runs."""
    system = watch.system
    with system.mounted("writer") as top:
        watch.time("untar", "writer", "tar", "-xf", inputs.archive, "-C", top, writes=True)
        watch.time("git-clone", "writer", *GIT, "clone", "-q", f"file://{inputs.repository}", top / "clone",
                   writes=True)
        pause(1.1)  # git rereads files that are as young as its index.
        status = (*GIT, "-C", top / "clone", "status", "--porcelain")
        run(*status)
        system.settle("writer")
        expect(watch.time("git-status", "writer", *status) == "", "git status")
        with _heavy_turn:
            for job, source in (("write-100M", inputs.big), ("rewrite-100M", inputs.edited)):
                watch.time(job, "writer", "dd", f"if={source}", f"of={top / source.name}", "bs=1M",
                           "conv=fsync", writes=True)
        watch.time("sqlite-20", "writer", "sqlite3", top / "db", SQL, writes=True)
        run("mkdir", top / "wide")
        run("touch", *(top / "wide" / f"f{number}" for number in range(WIDE_FILES)))
        system.settle("writer")

    top = system.path("reader")
    tree = top / inputs.tree.name
    read_big = ("dd", f"if={top / inputs.big.name}", "of=/dev/null", "bs=64K")
    with watch.timed_mount("mount-cold", "reader"):
        expect(len(watch.time("ls-cold", "reader", "ls", "-l", top / "wide").splitlines()) == WIDE_FILES + 1,
               "ls")
        counts = run(*grep(inputs.tree))
        for job in ("grep-cold", "grep-warm"):
            expect(same_lines(watch.time(job, "reader", *grep(tree)), counts), job)
        with _heavy_turn:
            watch.time("read-100M-cold", "reader", *read_big)

    with system.mounted("reader"):
        with _heavy_turn:
            watch.time("read-100M-remount", "reader", *read_big)
            for source in (inputs.big, inputs.edited):
                run("cmp", source, top / source.name)
        expect(run("sqlite3", top / "db", "select count(*) from t") == "20\n", "sqlite3")
        watch.time("rm-rf", "reader", "rm", "-rf", tree, writes=True)
        run("test", "!", "-e", tree)


def programs(watch: Stopwatch, inputs: Inputs) -> None:
    """Other ordinary programs, to show that the speed does not depend on which one it is."""
    system = watch.system
    with system.mounted("writer") as top:
        watch.time("rsync", "writer", "rsync", "-a", f"{inputs.tree}/", top / "copy", writes=True)
        watch.time("venv", "writer", "python3", "-m", "venv", top / "venv", writes=True)
        run("mkdir", "-p", top / "app/node_modules")
        run("cp", "-rL", LODASH, top / "app/node_modules")
        (system.root / "main.js").write_text(NODE_PROGRAM)
        run("cp", system.root / "main.js", top / "app")
        system.settle("writer")

    with system.mounted("python") as top:
        origin = watch.time("python-cold", "python", top / "venv/bin/python", "-Ic",
                            "import pip._internal.commands.install as module; print(module.__file__)")
        expect(origin.startswith(str(top)), "python")
    with system.mounted("node") as top:
        expect(watch.time("node-cold", "node", "node", top / "app/main.js").startswith(str(top)), "node")
    with system.mounted("find") as top:
        sizes = ("-type", "f", "-printf", r"%P %s\n")
        expect(same_lines(watch.time("find-cold", "find", "find", top / "copy", *sizes),
                          run("find", inputs.tree, *sizes)), "find")
    with system.mounted("sed") as top:
        watch.time("sed-cold", "sed", "find", top / "copy", "-type", "f",
                   "-exec", "sed", "-i", "s/define/DeFiNe/", "{}", "+", writes=True)
    with system.mounted("checker") as top:
        expect(same_lines(run(*grep(top / "copy", "DeFiNe")), run(*grep(inputs.tree))), "sed")


def single_operations(watch: Stopwatch, inputs: Inputs) -> None:
    """Small reads and writes, whose round trips nothing can hide, and fsync that stays local."""
    system = watch.system
    with system.mounted("writer") as top:
        run(*BLOCKS, "fill", top, 1, inputs.file_mib)
        system.settle("writer")
    for job, verb in (("random-read-64K", "read"), ("overwrite-1K", "overwrite")):
        with system.mounted(verb) as top:
            watch.time_operations(job, verb, SINGLE_OPERATIONS,
                                  *BLOCKS, verb, top, 1, inputs.file_mib, SINGLE_OPERATIONS)
    with system.mounted("sqlite", local_fsync=True) as top:
        watch.time("sqlite-20-local", "sqlite", "sqlite3", top / "db", SQL, writes=True)
    with system.mounted("checker") as top:
        expect(run("sqlite3", top / "db", "select count(*) from t") == "20\n", "sqlite3")


SUITES = {"everyday": everyday, "programs": programs, "operations": single_operations}
