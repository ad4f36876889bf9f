"""What the name of a column, or of a register, says about its values."""

import dataclasses
import enum
import re
from collections.abc import Sequence

from meterax.common.readers.tables import multipliers, units, words

_REGISTER_CODES = {
    r"e([1-4])": r"import t\1",
    r"b([1-4])": r"export t\1",
    r"[kq][1-4]": "reactive",
    r"forward": "import",
    r"reverse": "export",
    r"gc": "general supply",
    r"cl": "controlled load",
    r"gg": "gross generation",
}
# OBIS codes: 1.8.0 is import, 2.8.0 export, and a last digit other than 0 a tariff.
_OBIS = re.compile(r"(?<![\d.])(?:1-\d+:)?([1-8])\.(?:8|9|29)\.(\d)(?:\*\d+)?(?![\d.])")


class Rank(enum.IntEnum):
    """How surely a name means the load; the lowest is the surest."""

    IMPORT = 0
    TOTAL = 1
    CONSUMPTION = 2
    VALUE = 3
    REGISTER = 4
    NONE = 5


_RANKS = (
    (Rank.IMPORT, words.MAINS),
    (Rank.IMPORT, words.IMPORT),
    (Rank.TOTAL, words.TOTAL),
    (Rank.CONSUMPTION, words.CONSUMPTION),
    (Rank.REGISTER, words.REGISTER_TOTAL),
    (Rank.VALUE, words.VALUE),
)


@dataclasses.dataclass(frozen=True, eq=False)
class Label:
    """A name, taken apart.

    Attributes:
        words: the folded name, with codes spelled out and without its unit.
        part: whether it is one tariff or phase of a whole.
        rest: the words that are not known, such as an appliance's or a meter's name.
    """

    name: str
    words: str
    unit: units.Unit | None
    rank: Rank
    part: bool
    rest: str

    def says(self, *patterns: re.Pattern[str]) -> bool:
        return any(pattern.search(self.words) for pattern in patterns)

    @property
    def outgoing(self) -> bool:
        return self.says(words.EXPORT, words.GENERATION, words.BEHIND_METER)

    @property
    def foreign(self) -> bool:
        """Whether this is something other than active electricity."""
        # A water heater and a gas boiler's pump draw electricity.
        appliance = self.rank is Rank.NONE or self.says(words.APPLIANCE)
        return self.says(words.NOT_ELECTRICITY) and not (self.unit and self.rest and appliance)

    @property
    def volume(self) -> bool:
        """Whether its unit is one of gas or water."""
        return self.says(words.VOLUME) and not self.unit

    @property
    def unnamed(self) -> bool:
        return bool(re.fullmatch(r"column \d+", self.name))


def parse_label(name: str, is_register: bool = False) -> Label:
    text = _OBIS.sub(_spell_obis, re.sub(r" #\d+$", "", multipliers.split(name)[0]))
    text = re.sub(r"(?<!\w)(A\+|\+A)(?!\w)", "import", text)
    text = words.fold(re.sub(r"(?<!\w)(A-|-A)(?!\w)|^AS(?=_)", "export", text))
    text = " ".join(re.sub(r"\b\d+ ?min\w*", "", units.UNIT.sub("", text)).split())
    if is_register:
        for code, meaning in _REGISTER_CODES.items():
            text = re.sub(rf"\b{code}\b", meaning, text)
    timeless = words.COVERED_TIME.sub("", text)
    part = bool(words.TARIFF.search(timeless))
    rest = re.sub(r"(?<=mains )[1-3abc]\b", "", timeless)
    known = (words.EXPORT, words.GENERATION, words.NOT_ELECTRICITY, *(p for _, p in _RANKS))
    for pattern in (*known, words.TARIFF, words.FILLER):
        rest = pattern.sub("", rest)
    # On its own, `de` is Germany.
    rest = " ".join((words.PARTICLES.sub("", rest) if " " in text else rest).split())
    rank = next((rank for rank, pattern in _RANKS if pattern.search(text)), None)
    if rank is None:
        rank = Rank.NONE if rest else Rank.VALUE
    unit = units.find_unit(name)
    if is_register and not units.is_unit(name.rpartition(" ")[2]):
        unit = units.stated_unit(name)
    return Label(name, text, unit, rank, part, rest)


def without_home(labels: Sequence[Label]) -> list[Label]:
    """Words that the only use and the only export share name the one home, and no other meter."""
    uses = [x for x in labels if x.rank <= Rank.CONSUMPTION and not x.outgoing]
    homes = {x.rest for x in uses} | {x.rest for x in labels if x.says(words.EXPORT)}
    shared = set(homes.pop().split()) if len(homes) == 1 else set()
    if not (shared and uses and any(x.outgoing and set(x.rest.split()) == shared for x in labels)):
        return list(labels)
    return [dataclasses.replace(x, rest="") if set(x.rest.split()) == shared else x for x in labels]


def _spell_obis(code: re.Match[str]) -> str:
    quantity = {"1": "import", "2": "export"}.get(code[1], "reactive")
    return f" {quantity} t{code[2]} " if code[2] != "0" else f" {quantity} "
