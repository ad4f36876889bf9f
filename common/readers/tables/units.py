"""Units of power and energy, as they are written in headers and cells."""

import dataclasses
import re

from meterax.common.readers.tables import multipliers, words

_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
# In folded text. `W/m2` is sunshine and `kWh/h` is power.
UNIT = re.compile(
    r"\b(?P<prefix>k|m|g|kilo|mega|giga|)w(?:att)?s?"
    r"(?P<hours> ?(?:h|hrs?|hours?|stunden?|heures?|uur)s?)?(?P<per_hour> h)?\b(?! m2\b)"
)
_PRICE = re.compile(r"(?:/|\bper |\bpro )\s*[kmg]?wh", re.I)
_MILLI_OR_MEGA = re.compile(r"(?<![A-Za-z])mWh?(?![a-z])")
# In free text, a lone W or MW may be part of an address, and `12 kWh` is an amount.
_STATED = re.compile(r"(?i)(?<![\d\s])\s*(?:[(\[]\s*\w?w|\b[ie]n \w?w|\b\w?wh\b|\bkw|watt)")


@dataclasses.dataclass(frozen=True)
class Unit:
    """`scale` turns values into kW, or into kWh if they are energy. It is NaN if unknown."""

    name: str
    scale: float
    energy: bool


def find_unit(text: str) -> Unit | None:
    """The last unit in a text such as `Block W (kWh)`."""
    text, factor = multipliers.split(text)
    matches = list(UNIT.finditer(words.fold(text)))
    if not matches or _PRICE.search(text) or _MILLI_OR_MEGA.search(text):
        return None
    prefix, energy = matches[-1]["prefix"][:1], matches[-1]["hours"] and not matches[-1]["per_hour"]
    name = f"{prefix if prefix == 'k' else prefix.upper()}W{'h' if energy else ''}"
    name = name if factor == 1 else f"{factor:g} × {name}"
    return Unit(name, _PREFIXES[prefix] * factor, bool(energy))


def stated_unit(text: str) -> Unit | None:
    """The unit that a title or a cell states for the readings."""
    plain = multipliers.split(text)[0]
    # In a title, `(10 kW)` is a rating.
    searched = text if re.search(r"[(\[]\s*\d+ ?[kmg]?w", text, re.I) else plain
    return find_unit(text) if is_unit(text) or _STATED.search(searched) else None


def is_unit(cell: str) -> bool:
    return bool(UNIT.fullmatch(words.fold(multipliers.split(cell)[0])))


def without_unit(name: str) -> str:
    """`kettle` from `kettle_w`, and `Flat 007` from `Flat 007 [kWh]`."""
    name = multipliers.split(name)[0]
    unit = r"(?:[kmg]|kilo)?w(?:atts?|hs?)?"
    suffix = rf"\s*[(\[]\s*(?:in )?{unit}\s*[)\]]|(?:^|[ _.-]+)(?:in )?{unit}$|^{unit}[ _.-]+"
    matches = list(re.finditer(suffix, name, re.I))
    return (name[: matches[-1].start()] + name[matches[-1].end() :]).strip() if matches else name
