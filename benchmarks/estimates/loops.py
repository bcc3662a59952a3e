"""How often a compiled loop runs, where the compiler does not say."""

import re

from pergrad._factors.repair import EXIT
from pergrad._summing.open_loops import ONCE


def own_trips(attributes: str) -> float | None:
    """For a batch with no bad or doubted example, or None if the loop is not one of pergrad's."""
    name = re.search(r'op_name="[^"]*?(\w+)\)*/while"', attributes)
    return {ONCE: 1, EXIT: 0}.get(name and name[1])


def unknown(attributes: str) -> ValueError:
    place = re.search(r'op_name="([^"]*)"', attributes)
    return ValueError(
        f"The loop at {place[1] if place else 'an unknown place'} has no fixed length, so it cannot be "
        "priced. Write it as a scan, or as a fori_loop with Python integers for bounds."
    )
