"""Turns stored results into the tables of performance.md, the chart, and a verdict."""

import re
import sys
from collections.abc import Iterable, Sequence

from . import chart
from .processes import ROOT
from .results import Comparison, Origin, Scale, Store
from .targets import (PROGRAMS, ROUND_TRIPS, TITLES, UNLIKE, Check, figure, lan_checks, scale_checks,
                      wan_checks)
from .wording import describe_link, number

NOT_MEASURED = "Not measured yet."
EVERYDAY_JOBS = (*ROUND_TRIPS, "mount-cold")
OTHER_JOBS = (*PROGRAMS, "overwrite-1K", "random-read-64K", "sqlite-20-local")


def _table(headings: Sequence[str], alignment: str, rows: Iterable[Sequence[str]]) -> str:
    """`alignment` has a letter for each column: l or r."""
    body = list(rows)
    rule = ["---:" if side == "r" else "---" for side in alignment]
    return "\n".join(f"| {' | '.join(row)} |" for row in (headings, rule, *body)) if body else NOT_MEASURED


def _time_cell(results: Comparison, system: str, job: str) -> str:
    seconds = figure(results, system, job)
    if seconds is None:
        return "–"
    return f"({number(seconds)})" if (system, job) in UNLIKE else number(seconds)


def _times(results: Comparison, jobs: Iterable[str]) -> str:
    measured = {job: [name for name in TITLES if figure(results, name, job) is not None] for job in jobs}
    systems = [system for system in TITLES if any(system in names for names in measured.values())]
    return _table(["job, in seconds", *(TITLES[system] for system in systems)], "l" + "r" * len(systems),
                  ([f"`{job}`", *(_time_cell(results, system, job) for system in systems)]
                   for job, names in measured.items() if names))


def _limits(checks: list[Check]) -> str:
    return _table(["", "Hither", "limit", "rule", "holds"], "lrrll",
                  ([check.what, f"{number(check.value)} {check.unit}", f"{number(check.limit)} {check.unit}",
                    check.rule, "yes" if check.holds else "**no**"] for check in checks))


def _origin(origin: Origin) -> str:
    return f"`{origin['command']}` on {origin['date']}, at commit {origin['commit']}"


def _versions(origins: Iterable[Origin]) -> str:
    pairs = sorted({pair for origin in origins for pair in origin["packages"].items()})
    return "- Packages: " + ", ".join(f"{name} {version}" for name, version in pairs) + "."


def _setup(results: Comparison) -> str:
    measurements = results["measurements"]
    groups: dict[str, dict[str, None]] = {}
    for measurement in measurements:
        how = f"{measurement['method']}; {_origin(measurement['origin'])}"
        groups.setdefault(how, {})[measurement["system"]] = None
    return "\n".join([
        f"- Link: {describe_link(results['link'])}, emulated. Both ends share {results['hardware']}.",
        f"- Inputs: {results['inputs']}.",
        *(f"- {', '.join(f'`{system}`' for system in systems)}: {how}." for how, systems in groups.items()),
        *(f"- `{measurement['system']}` **failed** in the suite `{measurement['suite']}`."
          for measurement in measurements if measurement["failure"]),
        _versions(measurement["origin"] for measurement in measurements)])


def _scale_setup(results: Scale) -> str:
    groups: dict[str, list[str]] = {}
    for name, part in results["parts"].items():
        groups.setdefault(_origin(part["origin"]), []).append(f"`{name}`")
    failed = [name for name, part in results["parts"].items() if part["failure"]]
    return "\n".join([f"- Client and server share {results['hardware']}. Except in `outages`, they talk over "
                      "loopback.",
                      *(f"- {', '.join(names)}: {origin}." for origin, names in groups.items()),
                      *(f"- `{name}` **failed**." for name in failed)])


def _fill(page: str, sections: dict[str, str]) -> str:
    for name, text in sections.items():
        begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
        found = re.search(f"{begin}.*?{end}", page, re.DOTALL)
        if found:
            page = f"{page[:found.start()]}{begin}\n\n{text}\n\n{end}{page[found.end():]}"
        else:
            print(f"performance.md has no place for '{name}'; add {begin} and {end}.", file=sys.stderr)
    return page


def publish(store: Store) -> dict[str, list[Check]]:
    """Rewrite the sections whose results are stored, and the chart. Return the checks, by results' name."""
    wan, lan, scale = store.comparison("wan"), store.comparison("lan"), store.scale()
    checks: dict[str, list[Check]] = {}
    sections: dict[str, str] = {}
    if wan:
        checks["wan"] = wan_checks(wan)
        sections |= {"wan-times": _times(wan, EVERYDAY_JOBS), "wan-other-times": _times(wan, OTHER_JOBS),
                     "wan-setup": _setup(wan)}
        if picture := chart.draw(wan):
            (store.docs / "chart.svg").write_text(picture)
    if lan:
        checks["lan"] = lan_checks(lan)
        sections |= {"lan-times": _times(lan, EVERYDAY_JOBS), "lan-setup": _setup(lan)}
    if scale:
        checks["scale"] = scale_checks(scale)
        sections["scale-setup"] = _scale_setup(scale)
    sections |= {f"{name}-limits": _limits(rows) for name, rows in checks.items()}
    if sections:
        page = (ROOT / "docs/performance.md").read_text()
        (store.docs / "performance.md").write_text(_fill(page, sections))
        print(f"The figures are in {store.results}, and the pages in {store.docs}.", file=sys.stderr)
    return checks


def report(name: str, checks: list[Check]) -> bool:
    """Print how one set of results stands to its limits, and return whether all of them hold."""
    missed = [check for check in checks if not check.holds]
    print(f"{name}: {len(checks) - len(missed)} of the {len(checks)} limits that could be checked hold.")
    for check in missed:
        print(f"  missed: {check.what}: {number(check.value)} {check.unit} against {number(check.limit)} "
              f"({check.rule})")
    return not missed
