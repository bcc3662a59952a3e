"""How often a compiled loop runs, where the compiler does not say."""

import re

from pergrad._factors.repair import REPAIR, SECOND_PRODUCT
from pergrad._summing.retry import ONCE


def own_trips(attributes: str, second_products: float = 0.0) -> float | None:
    """For a batch with no bad example and no repair, or None if the loop is not one of pergrad's."""
    name = re.search(r'op_name="[^"]*?(\w+)\)*/while"', attributes)
    return {ONCE: 1, REPAIR: 0, SECOND_PRODUCT: second_products}.get(name and name[1])


def unknown(attributes: str) -> ValueError:
    place = re.search(r'op_name="([^"]*)"', attributes)
    return ValueError(
        f"The loop at {place[1] if place else 'an unknown place'} has no fixed length, so it cannot be "
        "priced. Write it as a scan, or as a fori_loop with Python integers for bounds."
    )
