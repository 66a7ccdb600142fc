"""The course of a benchmark that only prints its figures."""

import argparse
from collections.abc import Callable, Collection

from . import arguments, pages
from .processes import Failure, Stopped, prepare
from .results import describe_hardware, describe_origin
from .targets import Check
from .wording import number


def conduct(name: str, description: str | None, parts: Collection[str],
            measure: Callable[[argparse.Namespace], list[Check]], needs: Collection[str] = ()) -> int:
    """Return the exit status of bench/NAME. `measure` gets its options. `needs` are groups of packages."""
    parser = arguments.make_parser(f"bench/{name}", description)
    parser.add_argument("--parts", nargs="+", choices=parts, default=[*parts], metavar="NAME",
                        help=f"any of {', '.join(parts)} (all)")
    options = parser.parse_args()
    try:
        prepare("bench", *needs)
        origin = describe_origin(f"bench/{name}")
        print(f"{origin['date']}, commit {origin['commit']}, on {describe_hardware(options.scratch)}")
        checks = measure(options)
    except Stopped:
        raise SystemExit("Stopped.") from None
    except Failure as failure:
        raise SystemExit(str(failure)) from None
    for check in checks:
        print(f"{check.what:60}{number(check.value):>10} {check.unit:6}({check.rule} {check.limit:g})")
    return 0 if pages.report(name, checks) or not options.check else 1
