"""Text for titles and axes."""

import re
from typing import Any

from xda.cf._units import compatible, conversion

_POWER = re.compile(r"(?<=[A-Za-z])(?:\*\*|\^)?(-?\d)(?![\w.])")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def literal(text: Any) -> str:
    """Text that matplotlib shows as it is, and never reads as mathematics."""
    return "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")


def with_units(text: Any, units: str | None) -> str:
    """A label such as "z (m² s⁻²)"."""
    if units is None or units == "1":
        return literal(text)
    temperatures = (s for s in ("K", "°C", "°F") if compatible(units, s))
    symbol = next((s for s in temperatures if conversion(units, s, "") == (1, 0)), None)
    pretty = symbol or _POWER.sub(lambda match: match[1].translate(_RAISED), units)
    return literal(f"{text} ({pretty})")
