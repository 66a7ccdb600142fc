"""Programs that run beside the harness and report as they go."""

import json
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Generic, TypeVar

from .processes import Failure, Word
from .systems import System

LOAD = (sys.executable, "-I", Path(__file__).with_name("load.py"))

Report = TypeVar("Report")


class Worker(Generic[Report]):
    """A program that prints a JSON object a line."""

    def __init__(self, system: System, name: str, *command: Word, host: str = "client",
                 variables: Mapping[str, str] | None = None) -> None:
        self.name, self.record = name, system.root / f"{name}.record"
        self.process = system.spawn(host, *command, variables=variables, output=self.record)

    def reports(self) -> list[Report]:
        """So far."""
        return [json.loads(line) for line in self.record.read_text().split("\n")[:-1]]

    def finish(self, patience_s: float = 120) -> list[Report]:
        if (status := self.process.wait(patience_s)) != 0:
            raise Failure(f"{self.process.title}: exit {status}")
        return self.reports()
