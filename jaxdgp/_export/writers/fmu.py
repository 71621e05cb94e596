"""The C of a program, wrapped as a unit for FMI 2. It serves model exchange and co-simulation."""

import hashlib
import io
import os
import shlex
import shutil
import struct
import subprocess
import sys
import tempfile
import uuid
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from jaxdgp._common.checks import caller_level
from jaxdgp._export.card import Card, Column, printable
from jaxdgp._export.program.steps import Program
from jaxdgp._export.writers import c
from jaxdgp._storage.atomic import EXPORT_MARK

_PLATFORMS = {"linux": ("linux", ".so"), "darwin": ("darwin", ".dylib"), "win32": ("win", ".dll")}
_USAGE = """
Each output has a second variable for its standard deviation. The variable "outside" tells a point
outside the runs. The unit checks its test values when it is instantiated, and refuses if one fails.
"""


def files(program: Program, card: Card, _: str, prefix: str) -> list[bytes]:
    source, header = c.files(program, card, "surrogate", prefix)
    guid = f"{{{uuid.UUID(bytes=hashlib.sha256(source).digest()[:16])}}}"
    codes = [list(each.levels.values()) for each in card.inputs]
    wrapper = c.template("fmu.c").substitute(
        name=prefix,
        NAME=prefix.upper(),
        guid=guid,
        starts=c.numbers(map(_start, card.inputs)),
        level_counts=", ".join(str(len(own)) for own in codes),
        codes=",\n".join(f"{{{c.numbers(own or [0])}}}" for own in codes),
        most_levels=max(1, *map(len, codes)),
    )
    sources = {"surrogate.c": source, "surrogate.h": header, "unit.c": wrapper.encode()}
    contents = {
        "modelDescription.xml": _description(card, prefix, guid, "failure" in program.routines),
        "documentation/readme.txt": "\n".join(card.lines(_USAGE)).encode(),
        **{f"sources/{name}": text for name, text in sources.items()},
        **_binaries(sources, prefix),
    }
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in contents.items():
            entry = zipfile.ZipInfo(name)  # It has no date, so that one fit gives one file.
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return [file.getvalue()]


def _start(column: Column) -> float:
    return column.low if column.levels else column.low / 2 + column.high / 2


def _description(card: Card, prefix: str, guid: str, has_failures: bool) -> bytes:
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        generationTool=EXPORT_MARK,
        modelName=prefix,
        guid=guid,
        description=printable(" ".join(card.paragraphs)),
        variableNamingConvention="flat",
        numberOfEventIndicators="0",
    )
    for kind, more in (
        ("ModelExchange", {"completedIntegratorStepNotNeeded": "true"}),
        ("CoSimulation", {"canHandleVariableCommunicationStepSize": "true"}),
    ):
        more |= {"modelIdentifier": prefix, "canNotUseMemoryManagementFunctions": "true"}
        sources = SubElement(SubElement(root, kind, more), "SourceFiles")
        sources.extend(Element("File", name=name) for name in ("unit.c", "surrogate.c"))
    units = dict.fromkeys(printable(each.unit) for each in card.inputs + card.outputs if each.unit)
    for name, entries in (
        ("UnitDefinitions", [Element("Unit", name=unit) for unit in units]),
        ("TypeDefinitions", list(_enumerations(card))),
    ):
        if entries:
            SubElement(root, name).extend(entries)
    SubElement(root, "DefaultExperiment", startTime="0", stopTime="1")
    SubElement(root, "ModelVariables").extend(variables := _variables(card, has_failures))
    structure = SubElement(root, "ModelStructure")
    for name in ("Outputs", "InitialUnknowns"):
        numbers = range(len(card.inputs) + 1, len(variables) + 1)
        SubElement(structure, name).extend(Element("Unknown", index=str(k)) for k in numbers)
    ElementTree.indent(root)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True)


def _enumerations(card: Card) -> Iterator[Element]:
    for place, column in enumerate(card.inputs):
        if column.levels:
            items = SubElement(kind := Element("SimpleType", name=f"levels{place}"), "Enumeration")
            for value, label in enumerate(_distinct(list(column.levels)), 1):
                SubElement(items, "Item", name=label, value=str(value))
            yield kind


def _variables(card: Card, has_failures: bool) -> list[Element]:
    """Their order is that of the wrapper's array of values."""

    def real(column: Column, **more: str) -> Element:
        return Element("Real", more | ({"unit": printable(column.unit)} if column.unit else {}))

    def of_input(place: int, column: Column) -> Element:
        if column.levels:
            return Element("Enumeration", declaredType=f"levels{place}", start="1")
        return real(column, min=repr(column.low), max=repr(column.high), start=repr(_start(column)))

    rows = [(own.name, own.words(), of_input(k, own)) for k, own in enumerate(card.inputs)]
    rows += [(each.name, each.words(), real(each)) for each in card.outputs]
    rows += [(f"{each.name}_std", "A standard deviation", real(each)) for each in card.outputs]
    rows.append(("outside", "Whether the inputs lie outside the runs", Element("Boolean")))
    if has_failures:
        rows.append(("failure_probability", "The chance that a run fails", Element("Real")))
    found = []
    for place, name in enumerate(_distinct([name for name, *_ in rows])):
        _, words, kind = rows[place]
        variable = Element(
            "ScalarVariable",
            name=name,
            valueReference=str(place),
            description=printable(words),
            causality="input" if place < len(card.inputs) else "output",
            variability="continuous" if kind.tag == "Real" else "discrete",
        )
        variable.append(kind)
        found.append(variable)
    return found


def _distinct(names: list[str]) -> list[str]:
    """Names that XML can hold, and that differ from each other."""
    found: dict[str, None] = {}
    for name in names:
        name = printable(name).strip() or "unnamed"
        while name in found:
            name += "_"
        found[name] = None
    return list(found)


def _binaries(sources: dict[str, bytes], prefix: str) -> dict[str, bytes]:
    """The library for this machine. Without one, the importing tool must compile the sources."""
    compiler = shlex.split(os.environ.get("CC", "")) or [shutil.which("cc") or "gcc"]
    system, ending = _PLATFORMS.get(sys.platform, _PLATFORMS["linux"])
    with tempfile.TemporaryDirectory() as folder:
        for name, text in sources.items():
            Path(folder, name).write_bytes(text)
        flags = "-std=c99", "-O2", "-shared", "-fPIC", "-o", f"unit{ending}"
        try:
            command = [*compiler, *flags, "unit.c", "surrogate.c", "-lm"]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError) as error:
            warnings.warn(
                f"The FMU holds only its sources, since they could not be compiled here: {error}. "
                "Name a C compiler in the variable CC, or let the importing tool compile them.",
                stacklevel=caller_level(),
            )
            return {}
        bits = 8 * struct.calcsize("P")
        return {
            f"binaries/{system}{bits}/{prefix}{ending}": Path(folder, f"unit{ending}").read_bytes()
        }
