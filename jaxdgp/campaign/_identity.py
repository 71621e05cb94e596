"""What a campaign's runs belong to, as the file ``.study.json`` in its folder has it."""

import json
import re
from typing import Any, NamedTuple

from jaxdgp._simulators.simulator import Simulator

# Format 1 kept a label as a regular expression, which began or ended with a word's boundary.
_LABEL_IN_FORMAT_1 = re.compile(r"(?:\\b)?(.*?)(?:\\b)?\(\?: \*\[\(\\\[\].*\[\\s:=\]\*\(.*\)", re.S)


class Identity(NamedTuple):
    """A simulator's ``identity`` with the inputs' names, its ``digests``, and its ``version``."""

    study: dict[str, Any]
    files: dict[str, str]
    version: str

    @classmethod
    def of(cls, simulator: Simulator, inputs: list[str]) -> "Identity":
        study = json.loads(json.dumps({"the inputs": sorted(inputs), **simulator.identity}))
        return cls(study, simulator.digests(), simulator.version)

    def changes_to(self, now: "Identity") -> list[str]:
        """A file that was not there at first is one that the runs write."""
        keys = self.study | now.study
        found = [what for what in keys if self.study.get(what) != now.study.get(what)]
        return found or [name for name, own in self.files.items() if own != now.files.get(name)]

    def as_bytes(self) -> bytes:
        return json.dumps({"format": 2, **self._asdict()}).encode()


def read(contents: bytes, now: Identity, inputs: list[str]) -> Identity:
    stored = json.loads(contents)
    if "format" not in stored:
        return _from_format_1(stored, now, inputs)
    if stored.pop("format") != 2:
        raise ValueError("The campaign's folder is from a later jaxdgp. Upgrade this one.")
    return Identity(**stored)


def _from_format_1(study: dict[str, Any], now: Identity, inputs: list[str]) -> Identity:
    """It knew only the files among a command's first two words, so the others are as they are."""
    if "the command" not in study:
        return Identity(study, {}, now.version)
    for reading in study["how the outputs are read"].values():
        label = _LABEL_IN_FORMAT_1.fullmatch(reading[1] or "")
        reading.append(label and re.sub(r"\\(.)", r"\1", label[1], flags=re.S))
        reading[1] = None if label else reading[1]
    study["the order of Dakota's variables"] = inputs if study["the command"][-1] else []
    is_same = set(study.pop("the program")) <= set(now.files.values())
    return Identity(study, now.files if is_same else {"the program": ""}, now.version)
