"""A factor that is written into a unit: `万kW`, `(10³ kWh)`, `in thousand kWh`."""

import functools
import math
import re
import unicodedata

_WORDS = {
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
_PREFIXES = {"da": 1e1, "h": 1e2, "k ": 1e3, "t": 1e12}
_UNIT = r"(?:[kmg]|kilo|mega)?w(?:h|atts?)?(?![a-z])"
_POWER = r"10 ?(?:\^|\*\*) ?-?\d\d?|1e[-+]?\d\d?|'?000s?|1/10+"
_NUMBER = rf"(?P<number>{_POWER}|\d[\d.,' ]*)"
_LAST = rf"\s*(?={_UNIT}[\s)\]]*(?:#\d+)?$)"
_PATTERNS = [
    re.compile(pattern, re.I)
    for pattern in (
        rf"(?:(?<![a-z])|(?![a-z]))(?P<word>(?:{'|'.join(_WORDS)})+)"
        rf"\.?(?: of| de| di)?\s*(?={_UNIT})",
        rf"(?:(?<![a-z])(?P<times>[x×*]) ?|(?<=[(\[])|\bin ){_NUMBER}[x×*]?{_LAST}",
        rf"(?<![\d.,])(?P<number>{_POWER}){_LAST}",
        r"(?<=[(\[])(?P<prefix>da|h|t|k )(?=k?wh?[)\]])",
        # `kWh x 10` is written both for tenths and for tens. Nor does anyone know `(兆kW)`.
        r"(?:(?<=w)|(?<=wh))[ _]*[x×*/] ?10+(?:\^-?\d+)?(?=[\s)\]]*$)",
        r"(?<=[(\[])(?:[^\s(\[+-]{1,2}(?=[km]wh?[)\]])|(?![kmg]w)[^\W\d]{1,2}(?=wh?[)\]]))",
    )
]


@functools.lru_cache(maxsize=4096)
def split(text: str) -> tuple[str, float]:
    """The text without its multiplier, and that: 1 if there is none, and NaN if it is unknown."""
    plain = re.sub("(?<=10)(?=[⁻⁰¹²³⁴-⁹])", "^", text)
    plain = unicodedata.normalize("NFKC", plain).replace("−", "-").replace("’", "'")
    for pattern in _PATTERNS if "w" in plain.lower() else ():
        if match := pattern.search(plain):
            return plain[: match.start()] + plain[match.end() :], _factor(match.groupdict())
    return text, 1.0


def _factor(found: dict[str, str]) -> float:
    if word := found.get("word"):
        known = (size for names, size in _WORDS.items() if re.fullmatch(names, word, re.I))
        return next(known, math.nan)
    if prefix := found.get("prefix"):
        return _PREFIXES[prefix.lower()]
    number = re.sub(r"[ ']|(?<=1|0)(?<!^0)[.,](?=000)", "", found.get("number", "nan"))
    number = re.sub(r"^10(\^|\*\*)", "1e", re.sub("^000s?", "1000", number)).replace(",", ".")
    try:
        factor = 1 / float(number[2:]) if number.startswith("1/") else float(number)
    except ValueError:
        return math.nan
    # Without a sign for "times", the 11 of `Charger (11 kW)` is a rating.
    sure = 0 < factor < 1e13 and (found.get("times") or math.log10(factor).is_integer())
    return factor if sure else math.nan
