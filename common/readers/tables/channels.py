"""Which of several named quantities are the load, export, appliances or meters of their own."""

import re
from collections.abc import Sequence

from meterax.common.data.readings import LOAD
from meterax.common.readers.notes import Notes, listing, quoted
from meterax.common.readers.options import ReadOptions
from meterax.common.readers.samples import EXPORT
from meterax.common.readers.tables import words
from meterax.common.readers.tables.labels import Label, Rank
from meterax.common.readers.tables.units import without_unit

OWN_LOAD = f"{LOAD}_kw"


def is_wide(labels: Sequence[Label], options: ReadOptions) -> bool:
    """Whether the columns of a table that names no meters are a meter each."""
    if options.layout or options.load_columns:
        return options.layout == "wide"
    incoming = [label for label in labels if not label.outgoing or label.rest]
    if len([label for label in incoming if not label.outgoing]) < 2:
        return False
    likeliest = _likeliest(incoming)
    if not likeliest:
        # `Estimated use` and `Actual use` are rivals, but `Use 17` and `Use 18` are meters.
        rivals = [label for label in incoming if label.rank <= Rank.CONSUMPTION]
        return len(rivals) < 2 or all(_numbers_a_meter(label) for label in rivals)
    if all(label.rest and _numbers_a_meter(label) for label in likeliest):
        return len({label.rest for label in likeliest}) > 1
    # `p1` and `p2` are tariffs, but not beside `p7`.
    unworded = all(re.fullmatch(r"[a-z]\d", label.words) for label in likeliest)
    return unworded and len(likeliest) < len(incoming)


def wide_meters(labels: Sequence[Label]) -> dict[Label, tuple[str, str]]:
    """The meter and the channel of each column of a wide table."""
    names = {label: without_unit(label.name) or label.name for label in labels}
    importers = {label.rest: names[label] for label in labels if not label.outgoing}
    paired = {label.rest for label in labels if label.outgoing and label.rest in importers}
    return {
        label: (label.rest, EXPORT if label.outgoing else LOAD)
        if label.rest and label.rest in paired
        else (names[label], LOAD)
        for label in labels
    }


def assign(labels: Sequence[Label], options: ReadOptions, notes: Notes) -> dict[Label, str]:
    """The channel of each quantity of one meter. Those that share a channel are summed."""
    load = _named(labels, options.load_columns, "load_columns", notes)
    export = _named(labels, options.export_columns, "export_columns", notes)
    free = [label for label in labels if label not in (*load, *export)]
    if not load and any(label.name == OWN_LOAD for label in free):
        return {label: _own_channel(label) for label in free} | dict.fromkeys(export, EXPORT)
    export = export or _find_export(free, notes)
    incoming = [label for label in free if label not in export and not label.outgoing]
    if not load and (gross := [x for x in incoming if not _is_net(x)]):
        incoming = gross if _likeliest(gross) else incoming
    if not load and incoming:
        load = _find_load(incoming, notes)
    elif not load and not export and len(free) == 1:
        load = free
    channels = dict.fromkeys(load, LOAD) | dict.fromkeys(export, EXPORT)
    for label in labels:
        if label in channels:
            continue
        if (
            not label.rest
            and (label.part or _is_net(label) or label.rank >= Rank.VALUE)
            and not label.outgoing
        ):
            notes.drop(f"{quoted(label.name)}, which restates the load")
            continue
        name = label.words.replace(" ", "_")
        taken = name in (LOAD, EXPORT, "", *channels.values())
        channels[label] = words.fold(label.name).replace(" ", "_") if taken else name
    return channels


def matches(label: Label, name: str) -> bool:
    return words.fold(name) in (words.fold(label.name), words.fold(without_unit(label.name)))


def _is_net(label: Label) -> bool:
    """In Dutch, `net` is also the grid."""
    return label.says(words.NET) and not label.says(words.IMPORT)


def _own_channel(label: Label) -> str:
    """Our own tables name their channels exactly."""
    return without_unit(label.name) or label.name


def _named(labels: Sequence[Label], names: Sequence[str], flag: str, notes: Notes) -> list[Label]:
    found = []
    for name in names:
        exact = [label for label in labels if label.name == name.strip()]
        if not (hits := exact or [label for label in labels if matches(label, name)]):
            known = listing([label.name for label in labels], 12)
            raise notes.error(f"--{flag} names {quoted(name)}, but the values are {known}.")
        found.append(hits[0])
    return found


def _find_load(incoming: list[Label], notes: Notes) -> list[Label]:
    """The likeliest, and any controlled circuits unless it is their total."""
    circuits = [label for label in incoming if label.says(words.CONTROLLED)]
    general = [label for label in incoming if label not in circuits]
    if not general:
        return _in_one_measure(circuits)
    load = _one_whole(_likeliest(general) or general, "the load", "load_columns", notes)
    of_parts = not load[0].part and any(label.part for label in general)
    total = of_parts or load[0].says(words.SUM, words.MAINS, words.GRID)
    return load if total else load + _in_one_measure(circuits)


def _find_export(labels: list[Label], notes: Notes) -> list[Label]:
    """A utility's meter sees only the generation that leaves the home, so that is export too."""
    found = [label for label in labels if label.says(words.EXPORT)] or [
        label
        for label in labels
        if label.says(words.GENERATION) and not label.says(words.BEHIND_METER)
    ]
    plain = [label for label in found if not label.rest]
    return _one_whole(plain or found, "export", "export_columns", notes) if found else []


def _likeliest(labels: Sequence[Label]) -> list[Label]:
    """Those whose words best say 'the load'. `Heat pump consumption` does not say it."""
    fitting = [label for label in labels if not label.rest] or [
        label for label in labels if label.rank is Rank.IMPORT
    ]
    fitting += [label for label in labels if label.says(words.MAINS) and label not in fitting]
    best = min((label.rank for label in fitting), default=None)
    return [label for label in fitting if label.rank == best]


def _one_whole(rivals: list[Label], what: str, flag: str, notes: Notes) -> list[Label]:
    """One total, or else its tariffs or phases."""
    if len({label.rest for label in rivals}) == 1:
        rivals = _in_one_measure(rivals)
        wholes = [label for label in rivals if not label.part]
        if len(wholes) <= 1:
            return wholes or rivals
    names = listing([label.name for label in rivals])
    more = " and any --export_columns" * (flag == "load_columns")
    if more and "register_column" not in notes.inferred:
        more += ", or --layout=wide if each is a meter"
    raise notes.error(f"{names} could each be {what}. Give --{flag} with those to add up{more}.")


def _in_one_measure(labels: list[Label]) -> list[Label]:
    """Energy is preferred to power, and that of an interval to a running total."""
    labels = [label for label in labels if label.unit and label.unit.energy] or labels
    return [label for label in labels if not label.says(words.REGISTER_TOTAL)] or labels


def _numbers_a_meter(label: Label) -> bool:
    named = any(pattern.search(label.words) for pattern in words.METER)
    return named or bool(re.search(r"\d|^\w$", label.rest))
