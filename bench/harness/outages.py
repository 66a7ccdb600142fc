"""How soon work goes on when a link comes back, and how soon its loss is noticed."""

import json
import time
from collections.abc import Callable

from .jobs import expect
from .processes import pause, run, wait_for
from .systems import WANLINK, Hither

# Each outage's seconds, and the last number of the address that the client has afterwards.
OUTAGES = {"short_cut": (3, None), "long_cut": (35, None), "cut_and_move": (10, 3), "move": (0, 4)}


def measure(hither: Hither, client: str, record: Callable[[str, float], None]) -> None:
    link, top = hither.link_name, hither.path(client)

    def connected() -> bool:
        return bool(json.loads(hither.command(client, "status", top, "--json"))["connected"])

    for name, (seconds, address) in OUTAGES.items():
        run(WANLINK, "cut", link)
        began = time.perf_counter()
        # Too large to ride with its commit, so it needs the bulk connections as well as the session's.
        writer = hither.spawn("client", "dd", "if=/dev/urandom", f"of={top / name}", "bs=600K", "count=1",
                              "conv=fsync")
        if name == "long_cut":
            wait_for("the client to notice", lambda: not connected())
            record("noticed_s", time.perf_counter() - began)
        pause(max(0.0, began + seconds - time.perf_counter()))
        if address:
            run(WANLINK, "move", link, address)
        healed = time.perf_counter()
        run(WANLINK, "heal", link)
        expect(writer.wait(60) == 0, "dd")
        record(f"{name}_s", time.perf_counter() - healed)
