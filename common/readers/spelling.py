"""Parses a single date, time of day, number or unit, in the ways that files spell them."""

import dataclasses
import datetime
import functools
import math
import re
import unicodedata

from meterax.common.readers import words
from meterax.common.readers.samples import DAY, EARLIEST, EPOCH, HOUR, LATEST, MINUTE, SECOND

MISSING = frozenset(
    ["", "?", "-", "--", "---", "–", "—", ".", "na", "n/a", "#n/a", "#nv", "nan", "nat", "null",
     "none", "nil", "unknown", "unavailable", "missing"]
)  # fmt: skip

_MONTH_NAMES = (
    "jan|ene", "feb|fev", "mar|mae|mrz|mrt|maa", "apr|avr|abr", "may|mai|mei", "jun|juin",
    "jul|juil", "aug|aou|ago", "sep|set", "oct|okt", "nov", "dec|dez|dic",
)  # fmt: skip
_ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "bst": 1, "west": 1, "cet": 1, "mez": 1, "cest": 2,
    "mesz": 2, "eet": 2, "eest": 3, "awst": 8, "acst": 9.5, "aest": 10, "acdt": 10.5, "aedt": 11,
    "nzst": 12, "nzdt": 13, "edt": -4, "est": -5, "cdt": -5, "cst": -6, "mdt": -6, "mst": -7,
    "pdt": -7, "pst": -8,
}  # fmt: skip

# Both Arrow and `re` run this, so it keeps to what they share.
STAMP = (
    r"^[\s']*(?P<date>.*?)(?:[\s"
    "\u00a0\u202f"
    r"T_,:@-]+(?:at |um |à )?"
    r"(?P<clock>\d\d?(?:[:h]\d\d.*?|\s?[AaPp]\.?[Mm]\.?)))?\s*$"
)
_CLOCK = re.compile(
    r"(?P<hour>\d\d?)(?:[:h.](?P<minute>[0-5]\d)(?:[:.](?P<second>[0-5]\d(?:[.,]\d+)?))?)?"
    r"\s*(?:(?P<half>[ap])\.?\s?m\.?|uhr|h|u)?"
    r"(?:\s*(?P<zone>z|[a-z]{3,4})?\s?(?P<offset>[+-]\d\d?(?::?\d\d)?)?(?:\s?[(\[].*| [a-z]{3,4})?"
    r"|(?:\s+(?:[-–]|to|bis|tot|à|a)\s+|–).*)"
)
_NUMERIC_DATE = re.compile(r"(?:[^\W\d]+\.?,? )?(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})\.?")
# A weekday, or a word such as `kl.`, after the date or after the time.
_WORDED = re.compile(
    r"(\d{1,4}[-/.]\d\d?[-/.]\d{1,4})\.?(?:[, (]+([^\W\d]+)\.?\)?(?:[, ]+(\d\d?[:.]\d.*))?"
    r"|[, ]+(\d\d?:[\d:]+)[, ]+([^\W\d]+)\.?)"
)
_DOTTED_CLOCK = re.compile(r"(\S{6,})[ T]+(\d\d?\.\d\d(?:\.\d\d)?)")
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)(?:[ T_-]?([012]\d)([0-5]\d)([0-5]\d)?(Z?))?")
# As seconds since 1970 these would lie between 2032 and 2034.
_COMPACT_HOUR = re.compile(
    r"((?:19[89]|20[0-3])\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01]))([01]\d|2[0-4])"
)
_NUMBER = re.compile(
    r"[-+−]?(?:\d[\d.,'’\s]*|[.,]\d+)(?:e[-+]?\d+)?\s*(?:[kmg]?wh?)?|[-+]?inf(?:inity)?", re.I
)

_MULTIPLIER_WORDS = {
    "十": 1e1,
    "百|백": 1e2,
    "千|천|thousands?|tsd|tausend|milliers?|miles|migliaia|duizend|tusen|tys|тыс": 1e3,
    "万|萬|만": 1e4,
    "十万|lakhs?": 1e5,
    "百万|百萬|백만|millions?|millionen|mio|mill|millones|milioni|miljoen|mln|млн": 1e6,
    "千万|千萬|crores?": 1e7,
    "億|亿|억": 1e8,
    "mil|mm": math.nan,  # A thousand in some languages, and a million in others.
    "十億|十亿|billions?|bn|mrd": 1e9,
}
_RARE_PREFIXES = {"da": 1e1, "h": 1e2, "k ": 1e3, "t": 1e12}
_ANY_UNIT = r"(?:[kmg]|kilo|mega)?w(?:h|atts?)?(?![a-z])"
_POWER_OF_TEN = r"10 ?(?:\^|\*\*) ?-?\d\d?|1e[-+]?\d\d?|'?000s?|1/10+"
_FACTOR = rf"(?P<number>{_POWER_OF_TEN}|\d[\d.,' ]*)"
_BEFORE_LAST_UNIT = rf"\s*(?={_ANY_UNIT}[\s)\]]*(?:#\d+)?$)"
_MULTIPLIERS = [
    re.compile(pattern, re.I)
    for pattern in (
        rf"(?:(?<![a-z])|(?![a-z]))(?P<word>(?:{'|'.join(_MULTIPLIER_WORDS)})+)"
        rf"\.?(?: of| de| di)?\s*(?={_ANY_UNIT})",
        rf"(?:(?<![a-z])(?P<times>[x×*]) ?|(?<=[(\[])|\bin ){_FACTOR}[x×*]?{_BEFORE_LAST_UNIT}",
        rf"(?<![\d.,])(?P<number>{_POWER_OF_TEN}){_BEFORE_LAST_UNIT}",
        r"(?<=[(\[])(?P<prefix>da|h|t|k )(?=k?wh?[)\]])",
        # `kWh x 10` is written both for tenths and for tens. Nor does anyone know `(兆kW)`.
        r"(?:(?<=w)|(?<=wh))[ _]*[x×*/] ?10+(?:\^-?\d+)?(?=[\s)\]]*$)",
        r"(?<=[(\[])(?:[^\s(\[+-]{1,2}(?=[km]wh?[)\]])|(?![kmg]w)[^\W\d]{1,2}(?=wh?[)\]]))",
    )
]

_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
# In folded text. `W/m2` is sunshine and `kWh/h` is power.
UNIT = re.compile(
    r"\b(?P<prefix>k|m|g|kilo|mega|giga|)w(?:att)?s?"
    r"(?P<hours> ?(?:h|hrs?|hours?|stunden?|heures?|uur)s?)?(?P<per_hour> h)?\b(?! m2\b)"
)
_PRICE = re.compile(r"(?:/|\bper |\bpro )\s*[kmg]?wh", re.I)
_MILLI_OR_MEGA = re.compile(r"(?<![A-Za-z])mWh?(?![a-z])")
# In free text, a lone W or MW may be part of an address, and `12 kWh` is an amount.
_STATED_UNIT = re.compile(r"(?i)(?<![\d\s])\s*(?:[(\[]\s*\w?w|\b[ie]n \w?w|\b\w?wh\b|\bkw|watt)")


@dataclasses.dataclass(frozen=True)
class Clock:
    """Holds the microseconds since midnight, and the offset from UTC if one is given."""

    time: int
    offset: int | None


def split_stamp(text: str) -> tuple[str, str]:
    """Splits a stamp into the date and the time of day, which may be empty."""
    text = text.strip()
    if worded := _WORDED.fullmatch(text):
        word, clock = worded[2] or worded[5], worded[3] or worded[4] or ""
        # With no time of day, a longer word may make the row a title or a subtotal.
        if (clock or len(word) <= 3) and not _tells_time(word):
            text = f"{worded[1]} {clock}".strip()
    if compact := _COMPACT.fullmatch(text):
        date, hour, minute, second, zone = compact.groups()
        return date, f"{hour}:{minute}:{second or '00'}{zone}" if hour else ""
    if hourly := _COMPACT_HOUR.fullmatch(text):
        return hourly[1], f"{hourly[2]}:00"
    if dotted := _DOTTED_CLOCK.fullmatch(text):
        return dotted[1], dotted[2]
    if swapped := re.fullmatch(r"(\d\d?:[\d:]+(?: ?[APap][Mm])?),? +(\S{6,})", text):
        return swapped[2], swapped[1]
    if year_last := re.fullmatch(r"(\D+\d\d?) (\d\d?:\d\d.*) (\d{4})", text):
        return f"{year_last[1]} {year_last[3]}", year_last[2]
    match = re.match(STAMP, text[:100])
    return (match["date"], match["clock"] or "") if match else (text, "")


def parse_clock(text: str) -> Clock | None:
    """Reads `7:30`, `7:30:00.5 PM`, `24:00`, `07:30+01:00`, or the start of `07:30 - 07:45`."""
    match = _CLOCK.fullmatch(text.strip().lower())
    if match is None or not (match["minute"] or match["half"]):
        return None
    hour = int(match["hour"])
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (match["half"] == "p")
    seconds = float((match["second"] or "0").replace(",", "."))
    time = hour * HOUR + int(match["minute"] or 0) * MINUTE + round(seconds * SECOND)
    zone = (match["zone"] or "") + (match["offset"] or "")
    offset = parse_offset(zone) if zone else None
    return None if time > 25 * HOUR or (zone and offset is None) else Clock(time, offset)


def parse_offset(text: str) -> int | None:
    """Reads `Z`, `CEST`, `-05`, `+0530` or `UTC+1`."""
    text = text.strip().lower()
    if match := re.fullmatch(r"(?:[a-z]*) ?([+-])(\d\d?):?([0-5]\d)?", text):
        return int(f"{match[1]}1") * (int(match[2]) * HOUR + int(match[3] or 0) * MINUTE)
    return int(_ZONE_HOURS[text] * HOUR) if text in _ZONE_HOURS else None


def parse_date(text: str, order: str) -> int | None:
    """Returns a date's midnight. `order` counts only where the spelling leaves it open."""
    text = text.strip()
    if match := _NUMERIC_DATE.fullmatch(text):
        order = "ymd" if len(match[1]) == 4 else order
        parts = dict(zip(order, match.group(1, 3, 4), strict=True))
        return _midnight(parts["y"], int(parts["m"]), int(parts["d"]))
    if len(text) == 8 and _COMPACT.fullmatch(text):
        return _midnight(text[:4], int(text[4:6]), int(text[6:]))
    folded = words.fold(text[:60])
    numbers = re.findall("[0-9]+", folded)
    # The last name wins, since a weekday such as `martes` comes first.
    names = reversed(re.findall(r"[a-z]{3,}", folded))
    month = next(filter(None, map(_month_number, names)), None)
    if month is None or len(numbers) != 2 or len(folded.split()) > 6:
        return None
    day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
    return _midnight(year, month, int(day))


def _month_number(word: str) -> int | None:
    return next((i + 1 for i, names in enumerate(_MONTH_NAMES) if re.match(names, word)), None)


@functools.lru_cache(maxsize=4096)
def has_date(cell: str) -> bool:
    if len(cell) < 6 or (
        cell.isdigit() and not (_COMPACT.fullmatch(cell) or _COMPACT_HOUR.fullmatch(cell))
    ):
        return False
    date, clock = split_stamp(cell)
    if clock and parse_clock(clock) is None:
        return False
    return any(parse_date(date, order) is not None for order in ("dmy", "mdy", "ymd"))


def is_numeric_stamp(cell: str) -> bool:
    """Tells whether this may be the time since 1970, from 1998 to 2039, in seconds or finer."""
    return bool(re.fullmatch(r"(?:9\d{8}|(?:1\d|2[01])\d{8})(?:\d{3}){0,3}(?:[.,]\d+)?", cell))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip()))


def _tells_time(word: str) -> bool:
    """Tells whether a word in a stamp is a zone or a half of the day, or marks a total."""
    word = word.lower()
    half = re.fullmatch("[ap]m|[上下]午|午[前後]|오[전후]", word)
    return bool(half or word in _ZONE_HOURS or words.SUM.search(word))


def _midnight(year: str, month: int, day: int) -> int | None:
    if len(year) not in (2, 4):
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
    try:
        time = (datetime.datetime(century + int(year), month, day) - EPOCH).days * DAY
    except (ValueError, OverflowError):
        return None
    return time if EARLIEST <= time < LATEST else None


@functools.lru_cache(maxsize=4096)
def split_multiplier(text: str) -> tuple[str, float]:
    """Separates a multiplier from a unit, as in `万kW`, `(10³ kWh)` or `in thousand kWh`.

    Returns the rest of the text, and the factor: 1 if there is none, and NaN if it is unknown.
    """
    plain = re.sub("(?<=10)(?=[⁻⁰¹²³⁴-⁹])", "^", text)
    plain = unicodedata.normalize("NFKC", plain).replace("−", "-").replace("’", "'")
    for pattern in _MULTIPLIERS if "w" in plain.lower() else ():
        if match := pattern.search(plain):
            return plain[: match.start()] + plain[match.end() :], _factor(match.groupdict())
    return text, 1.0


def _factor(found: dict[str, str]) -> float:
    if word := found.get("word"):
        known = (
            size for names, size in _MULTIPLIER_WORDS.items() if re.fullmatch(names, word, re.I)
        )
        return next(known, math.nan)
    if prefix := found.get("prefix"):
        return _RARE_PREFIXES[prefix.lower()]
    number = re.sub(r"[ ']|(?<=1|0)(?<!^0)[.,](?=000)", "", found.get("number", "nan"))
    number = re.sub(r"^10(\^|\*\*)", "1e", re.sub("^000s?", "1000", number)).replace(",", ".")
    try:
        factor = 1 / float(number[2:]) if number.startswith("1/") else float(number)
    except ValueError:
        return math.nan
    # Without a sign for "times", the 11 of `Charger (11 kW)` is a rating.
    sure = 0 < factor < 1e13 and (found.get("times") or math.log10(factor).is_integer())
    return factor if sure else math.nan


@dataclasses.dataclass(frozen=True)
class Unit:
    """Describes a unit. `scale` gives kW, or kWh for energy, and is NaN if it is unknown."""

    name: str
    scale: float
    energy: bool


def find_unit(text: str) -> Unit | None:
    """Finds the last unit in a text such as `Block W (kWh)`."""
    text, factor = split_multiplier(text)
    matches = list(UNIT.finditer(words.fold(text)))
    if not matches or _PRICE.search(text) or _MILLI_OR_MEGA.search(text):
        return None
    prefix, energy = matches[-1]["prefix"][:1], matches[-1]["hours"] and not matches[-1]["per_hour"]
    name = f"{prefix if prefix == 'k' else prefix.upper()}W{'h' if energy else ''}"
    name = name if factor == 1 else f"{factor:g} × {name}"
    return Unit(name, _PREFIXES[prefix] * factor, bool(energy))


def stated_unit(text: str) -> Unit | None:
    """Finds the unit that a title or a cell states for the readings."""
    plain = split_multiplier(text)[0]
    # In a title, `(10 kW)` is a rating.
    searched = text if re.search(r"[(\[]\s*\d+ ?[kmg]?w", text, re.I) else plain
    return find_unit(text) if is_unit(text) or _STATED_UNIT.search(searched) else None


def is_unit(cell: str) -> bool:
    return bool(UNIT.fullmatch(words.fold(split_multiplier(cell)[0])))


def without_unit(name: str) -> str:
    """Makes `kettle` of `kettle_w`, and `Flat 007` of `Flat 007 [kWh]`."""
    name = split_multiplier(name)[0]
    unit = r"(?:[kmg]|kilo)?w(?:atts?|hs?)?"
    suffix = rf"\s*[(\[]\s*(?:in )?{unit}\s*[)\]]|(?:^|[ _.-]+)(?:in )?{unit}$|^{unit}[ _.-]+"
    matches = list(re.finditer(suffix, name, re.I))
    return (name[: matches[-1].start()] + name[matches[-1].end() :]).strip() if matches else name
