"""Numbers as the tables and the chart write them."""

import math

from .results import Link


def number(value: float, digits: int = 3) -> str:
    """With at least that many significant digits, and no exponent."""
    decimals = digits - 1 - math.floor(math.log10(value)) if value > 0 else 0
    return f"{value:,.{max(decimals, 0)}f}"


def describe_link(link: Link) -> str:
    rate = f"{link['mbit'] / 1000:g} Gbit/s" if link["mbit"] >= 1000 else f"{link['mbit']:g} Mbit/s"
    return f"{link['rtt_ms']:g} ms and {rate}"


def show(what: str, value: float, unit: str) -> float:
    """Print a figure, and return it. A count has no decimals."""
    written = f"{value:,}" if isinstance(value, int) else number(value)
    print(f"  {what:58}{written:>10} {unit}".rstrip(), flush=True)
    return value


def percentile(values: list[float], percent: int) -> float:
    return sorted(values)[math.ceil(len(values) * percent / 100) - 1]
