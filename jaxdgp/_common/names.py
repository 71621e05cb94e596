"""The user's names, for formats that forbid some names or some characters."""

from collections.abc import Callable, Iterable, Sequence


def distinct(
    names: Sequence[str], reserved: Iterable[str] = (), cleaned: Callable[[str], str] = str
) -> list[str]:
    """Cleaned names that differ from each other and from the reserved ones.

    A name that needs no change keeps it, so it never comes to stand for another column. The others
    get underscores at their ends until they are free.
    """
    taken, found = set(reserved), {}
    for place, name in enumerate(names):
        if name == cleaned(name) and name not in taken:
            taken.add(found.setdefault(place, name))
    for place, name in enumerate(map(cleaned, names)):
        if place not in found:
            while name in taken:
                name += "_"
            taken.add(found.setdefault(place, name))
    return [found[place] for place in range(len(names))]
