"""Runs other programs so that none can hang the harness, or outlive it."""

import contextlib
import os
import resource
import select
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / os.environ.get("HITHER_BUILD_DIR", "build")

# The caller's proxies, locale and settings must not shape a measurement.
ENVIRONMENT = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "LC_ALL": "C.UTF-8", "HOME": "/nonexistent",
               "HITHER_BUILD_DIR": str(BUILD)}

Word = str | Path | float

_stopping = threading.Event()


class Failure(Exception):
    """A program failed, took too long or gave a wrong result."""


class Stopped(Exception):
    """A signal has asked the harness to stop."""


def prepare(*purposes: str) -> None:
    """Install and build what is needed. From then on a signal raises Stopped, in every thread."""
    if os.geteuid() != 0:
        raise SystemExit("Measuring needs root, for its network namespaces and mounts; run this with sudo.")
    if subprocess.run([str(ROOT / "bench/prepare"), *purposes]).returncode != 0:
        raise SystemExit(1)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: _stopping.set())
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))


def pause(seconds: float) -> None:
    if _stopping.wait(seconds):
        raise Stopped


class Process:
    """A program in a process group of its own."""

    def __init__(self, *command: Word, output: IO[bytes], errors: IO[bytes],
                 variables: Mapping[str, str] | None = None) -> None:
        words = [str(word) for word in command]
        self.title = " ".join(words)[-160:]
        try:
            self._child = subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=output, stderr=errors,
                                           env={**ENVIRONMENT, **(variables or {})}, start_new_session=True)
        except OSError as error:
            raise Failure(f"{self.title}: {error.strerror}") from error

    def wait(self, patience_s: float, stoppable: bool = True) -> int:
        """Return the exit status. Popen.wait would poll, and so blur short timings."""
        if self._child.returncode is not None:
            return self._child.returncode
        deadline = time.monotonic() + patience_s
        with open(os.pidfd_open(self._child.pid), "rb", buffering=0) as handle:
            ended = select.poll()
            ended.register(handle)
            while not ended.poll(200):
                if stoppable:
                    pause(0)
                if time.monotonic() > deadline:
                    raise Failure(f"{self.title}: not done after {patience_s:g} s")
        return self._child.wait()

    def has_ended(self) -> bool:
        return self._child.poll() is not None

    def send(self, number: signal.Signals) -> None:
        self._child.send_signal(number)

    def kill(self) -> None:
        """One that is stuck in a mount ends only with that mount, so this waits for a moment at most."""
        if self._child.returncode is None:
            os.killpg(self._child.pid, signal.SIGKILL)
            with contextlib.suppress(Failure):
                self.wait(2, stoppable=False)

    def peak_memory_mib(self) -> float:
        _, found, rest = Path(f"/proc/{self._child.pid}/status").read_text().partition("VmHWM:")
        if not found:
            raise Failure(f"{self.title}: it has died")
        return int(rest.split()[0]) / 1024


def run(*command: Word, variables: Mapping[str, str] | None = None, patience_s: float = 3600,
        stoppable: bool = True) -> str:
    """Return the standard output of a program that succeeds."""
    if stoppable:
        pause(0)
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
        process = Process(*command, output=output, errors=errors, variables=variables)
        try:
            status = process.wait(patience_s, stoppable)
        finally:
            process.kill()
        output.seek(0)
        errors.seek(0)
        if status != 0:
            said = (errors.read() or output.read()).decode(errors="replace").strip()
            raise Failure(f"{process.title}: exit {status}: {said[-400:]}")
        return output.read().decode(errors="replace")


def wait_for(what: str, probe: Callable[[], object], patience_s: float = 60) -> None:
    """Return once `probe` gives a true value. Until then it may raise Failure."""
    deadline = time.monotonic() + patience_s
    while True:
        reason = ""
        try:
            if probe():
                return
        except Failure as error:
            reason = f": {error}"
        if time.monotonic() > deadline:
            raise Failure(f"waited {patience_s:g} s for {what}{reason}")
        pause(0.02)
