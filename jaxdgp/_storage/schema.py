"""The means by which `jaxdgp._storage.format` lays objects out as JSON and named arrays.

A *layout* turns a value into what is stored, and back. Reading checks everything that it reads.
"""

import bisect
import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Protocol

import numpy as np

from jaxdgp._common.checks import one_of, whole

Arrays = dict[str, np.ndarray]


class SavedArrays:
    """Each is read from its file when it is asked for."""

    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None:
        self._arrays, self._names = arrays, sorted(arrays)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._arrays[name]

    def within(self, name: str) -> list[str]:
        """This name if it is there, and those that go on from it with a dot."""
        first, last = (bisect.bisect_left(self._names, name + end) for end in ("", "/"))
        return [key for key in self._names[first:last] if key[len(name) :][:1] in ("", ".")]


class Layout(Protocol):
    def write(self, value: Any, name: str, arrays: Arrays) -> Any:
        """Adds the value's arrays to ``arrays``, under names that start so. Returns its JSON."""

    def read(self, saved: Any, name: str, arrays: SavedArrays) -> Any:
        """The inverse of `write`."""


@dataclasses.dataclass(frozen=True)
class AsIs:
    """A value that JSON holds as it is. ``check`` takes it and its name, and returns it."""

    check: Callable[[Any, str], Any] = lambda value, _: value

    def write(self, value: Any, name: str, arrays: Arrays) -> Any:
        return value

    def read(self, saved: Any, name: str, arrays: SavedArrays) -> Any:
        return self.check(saved, name)


TEXT = AsIs(lambda value, _: str(value))
NUMBER = AsIs(lambda value, _: float(value))
FLAG = AsIs(lambda value, _: bool(value))
COUNT = AsIs(lambda value, name: whole(value, name, least=0))
POSITIVE_COUNT = AsIs(whole)


def word(allowed: Iterable[str]) -> AsIs:
    return AsIs(lambda value, name: one_of(value, name, allowed))


@dataclasses.dataclass(frozen=True)
class Stored:
    """An array of finite numbers, which is an entry of the archive. With ``gaps``, NaN too."""

    dtype: type = np.float64
    gaps: bool = False

    def write(self, value: Any, name: str, arrays: Arrays) -> None:
        arrays[name] = np.asarray(value, self.dtype)

    def read(self, saved: Any, name: str, arrays: SavedArrays) -> np.ndarray:
        array = arrays[name]
        if array.dtype != self.dtype:
            raise ValueError(f"{name} is {array.dtype}, not {np.dtype(self.dtype)}")
        if (np.isinf(array) if self.gaps else ~np.isfinite(array)).any():
            raise ValueError(f"{name} has values that are not finite")
        return array


@dataclasses.dataclass(frozen=True)
class Optional:
    """A value that may be None."""

    inner: Layout

    def write(self, value: Any, name: str, arrays: Arrays) -> Any:
        return None if value is None else self.inner.write(value, name, arrays)

    def read(self, saved: Any, name: str, arrays: SavedArrays) -> Any:
        if saved is None and not arrays.within(name):
            return None
        return self.inner.read(saved, name, arrays)


@dataclasses.dataclass(frozen=True)
class Converted:
    """A value that is stored as another one."""

    inner: Layout
    to_stored: Callable[[Any], Any]
    from_stored: Callable[[Any], Any]

    def write(self, value: Any, name: str, arrays: Arrays) -> Any:
        return self.inner.write(self.to_stored(value), name, arrays)

    def read(self, saved: Any, name: str, arrays: SavedArrays) -> Any:
        return self.from_stored(self.inner.read(saved, name, arrays))


@dataclasses.dataclass(frozen=True)
class Named:
    """A dictionary of like values. Its keys are stored as they are."""

    inner: Layout

    def write(self, value: Mapping[str, Any], name: str, arrays: Arrays) -> Any:
        written = {
            key: self.inner.write(each, _join(name, key), arrays) for key, each in value.items()
        }
        return _without_nulls(written)

    def read(self, saved: Any, name: str, arrays: SavedArrays) -> dict[str, Any]:
        saved = saved or {}
        stored = {key[len(name) + 1 :].split(".")[0] for key in arrays.within(name)}
        keys = sorted(stored | set(saved))
        return {key: self.inner.read(saved.get(key), _join(name, key), arrays) for key in keys}


def numbered(inner: Layout) -> Layout:
    """A tuple of like values that hold arrays."""
    return Converted(
        Named(inner),
        to_stored=lambda values: {str(k): value for k, value in enumerate(values)},
        from_stored=lambda named: tuple(named[str(k)] for k in range(len(named))),
    )


def unless(usual: Any, inner: Layout) -> Layout:
    """A value that is left out where it is the usual one."""
    return Converted(Optional(inner), lambda v: None if v == usual else v, lambda v: v or usual)


def listed(inner: AsIs) -> AsIs:
    """A tuple of plain values."""
    return AsIs(lambda values, name: tuple(inner.check(value, name) for value in values))


class Record:
    """An object, by its attributes.

    Each keyword is a name in the file. It gives a layout, and if the attribute is called otherwise,
    its name too: ``old_name=("new_name", layout)``. ``build`` takes the attributes by keyword.
    """

    def __init__(
        self, build: Callable[..., Any], /, **entries: Layout | tuple[str, Layout]
    ) -> None:
        self.build = build
        self.entries = {
            key: entry if isinstance(entry, tuple) else (key, entry)
            for key, entry in entries.items()
        }

    def write(self, value: Any, name: str, arrays: Arrays) -> Any:
        written = {
            key: layout.write(getattr(value, attribute), _join(name, key), arrays)
            for key, (attribute, layout) in self.entries.items()
        }
        return _without_nulls(written)

    def read(self, saved: Any, name: str, arrays: SavedArrays) -> Any:
        saved = saved or {}
        attributes = {
            attribute: layout.read(saved.get(key), _join(name, key), arrays)
            for key, (attribute, layout) in self.entries.items()
        }
        return self.build(**attributes)


class Either:
    """An object of one of several classes. Each keyword names a kind, and gives its record."""

    def __init__(self, **kinds: Record) -> None:
        self.kinds = kinds

    def write(self, value: Any, name: str, arrays: Arrays) -> Any:
        kind = next(kind for kind, record in self.kinds.items() if record.build is type(value))
        return {"kind": kind, **(self.kinds[kind].write(value, name, arrays) or {})}

    def read(self, saved: Any, name: str, arrays: SavedArrays) -> Any:
        return self.kinds[one_of(saved["kind"], name, self.kinds)].read(saved, name, arrays)


def _join(name: str, key: str) -> str:
    return f"{name}.{key}" if name else key


def _without_nulls(written: dict[str, Any]) -> dict[str, Any] | None:
    """An absent key reads as null, so arrays leave no trace in the JSON."""
    return {key: value for key, value in written.items() if value is not None} or None
