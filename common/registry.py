"""Tables of networks, algorithms and aggregators by name, which users can add to."""

import contextlib
import importlib
import pkgutil
from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar, TypeVar

from meterax.common.errors import MeteraxError
from meterax.common.settings import check_choice

Item = TypeVar("Item")

# Networks of saved forecasters that register themselves in a higher package.
_STORED_ELSEWHERE = {"pooled_lstm": "meterax.meta", "pooled": "meterax.meta"}


class Registry(Mapping[str, Item]):
    """Holds what the files of a package register, and then what users do.

    Args:
        kind: what it holds, for messages.
        package: if given, its files are imported at first use, so a new one needs no import.
        order: names to list first.
    """

    _all: ClassVar[list["Registry"]] = []

    def __init__(self, kind: str, package: str = "", order: Sequence[str] = ()) -> None:
        self.kind, self._package, self._order = kind, package, list(order)
        self._items: dict[str, Item] = {}
        self._built_in: set[str] = set()
        self._unlisted: set[str] = set()
        self._loaded = False
        Registry._all.append(self)

    def add(self, name: str, item: Item, source: object = None, listed: bool = True) -> None:
        """Adds an item, which `source` defines. Unlisted names serve only stored models."""
        if not (isinstance(name, str) and name.isidentifier() and name != "all"):
            raise MeteraxError(f"Name the {self.kind} with letters, digits and _, not {name!r}.")
        if getattr(source or item, "__module__", "").startswith("meterax."):
            self._built_in.add(name)
        elif name in self and name in self._built_in:
            raise MeteraxError(f"meterax has its own {self.kind} '{name}'. Choose another name.")
        self._items[name] = item
        self._unlisted = self._unlisted - {name} if listed else self._unlisted | {name}

    def find(self, name: str) -> Item:
        """Returns the listed item of that name, or an error that gives the choices."""
        check_choice(self.kind, name, self)
        return self[name]

    def stored_name(self, item: Item) -> str:
        """Returns the item's name. A class that has none is entered under its own."""
        if item not in self._entries().values():
            self.add(getattr(item, "__name__", ""), item, listed=False)
        return next(name for name, known in self._items.items() if known is item)

    def stored(self, name: str) -> Item | None:
        """Finds what `stored_name` named. A class may have been given a name since it was saved."""
        if name in _STORED_ELSEWHERE:
            importlib.import_module(_STORED_ELSEWHERE[name])
        own = (item for key, item in self._entries().items() if key not in self._built_in)
        return self._items.get(name) or next((x for x in own if x.__name__ == name), None)  # type: ignore[attr-defined]

    def __getitem__(self, name: str) -> Item:
        return self._entries()[name]

    def __iter__(self) -> Iterator[str]:
        later = sorted(self._entries(), key=lambda name: (name not in self._built_in, name))
        names = dict.fromkeys(self._order + later)
        return (name for name in names if name in self._items and name not in self._unlisted)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def _entries(self) -> dict[str, Item]:
        if self._package and not self._loaded:
            self._loaded = True
            for module in pkgutil.iter_modules(importlib.import_module(self._package).__path__):
                importlib.import_module(f"{self._package}.{module.name}")
        return self._items


@contextlib.contextmanager
def temporary_registrations() -> Iterator[None]:
    """Forgets afterwards what users register inside the block."""
    before = {id(registry): dict(registry._items) for registry in Registry._all}
    try:
        yield
    finally:
        for registry in Registry._all:
            own = {name: registry._items[name] for name in registry._built_in}
            registry._items = before.get(id(registry), {}) | own
