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
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from jaxdgp._common.checks import warn
from jaxdgp._common.names import distinct
from jaxdgp._export.card import Card, Variable, printable
from jaxdgp._export.program.steps import Program
from jaxdgp._export.writers import c
from jaxdgp._storage.atomic import EXPORT_MARK

_PLATFORMS = {"linux": ("linux", ".so"), "darwin": ("darwin", ".dylib"), "win32": ("win", ".dll")}
_LOG_CATEGORY = "logStatusError"
_USAGE = """
Each output has a second variable for its standard deviation. The variable "outside" tells a point
outside the runs. The unit checks its test values when it is instantiated, and refuses if one fails.
"""


def files(program: Program, card: Card, _: str, prefix: str) -> list[bytes]:
    surrogate = c.private(program, card, _USAGE)
    guid = f"{{{uuid.UUID(bytes=hashlib.sha256((prefix + surrogate).encode()).digest()[:16])}}}"
    codes = [list(each.levels.values()) for each in card.inputs]
    source = c.template("fmu.c").substitute(
        surrogate=surrogate,
        name=prefix,
        guid=guid,
        category=_LOG_CATEGORY,
        starts=c.numbers([*map(_start, card.inputs)]),
        level_counts=", ".join(str(len(own)) for own in codes),
        codes=",\n".join(f"{{{c.numbers(own or [0])}}}" for own in codes),
        most_levels=max(1, *map(len, codes)),
    )
    contents = {
        "modelDescription.xml": _description(card, prefix, guid, "failure" in program.routines),
        "documentation/readme.txt": "\n".join(card.lines(_USAGE)).encode(),
        f"sources/{prefix}.c": source.encode(),
        **_binaries(source.encode(), prefix),
    }
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in contents.items():
            entry = zipfile.ZipInfo(name)  # It has no date, so that one fit gives one file.
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return [file.getvalue()]


def _start(column: Variable) -> float:
    return next(iter(column.levels.values()), column.low / 2 + column.high / 2)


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
        ("ModelExchange", {}),
        ("CoSimulation", {"canHandleVariableCommunicationStepSize": "true"}),
    ):
        more |= {"modelIdentifier": prefix, "canNotUseMemoryManagementFunctions": "true"}
        sources = SubElement(SubElement(root, kind, more), "SourceFiles")
        SubElement(sources, "File", name=f"{prefix}.c")
    variables = _variables(card, has_failures)
    units = dict.fromkeys(printable(each.unit) for each in card.inputs + card.outputs if each.unit)
    for name, entries in (
        ("UnitDefinitions", [Element("Unit", name=unit) for unit in units]),
        ("TypeDefinitions", list(_enumerations(card, variables))),
        ("LogCategories", [Element("Category", name=_LOG_CATEGORY)]),
    ):
        if entries:
            SubElement(root, name).extend(entries)
    SubElement(root, "DefaultExperiment", startTime="0", stopTime="1")
    SubElement(root, "ModelVariables").extend(variables)
    structure = SubElement(root, "ModelStructure")
    for name in ("Outputs", "InitialUnknowns"):
        numbers = range(len(card.inputs) + 1, len(variables) + 1)
        SubElement(structure, name).extend(Element("Unknown", index=str(k)) for k in numbers)
    ElementTree.indent(root)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True)


def _enumerations(card: Card, variables: list[Element]) -> Iterator[Element]:
    """Gives each category's variable its type. No type may have a variable's name."""
    taken = [each.attrib["name"] for each in variables]
    names = distinct([f"levels{place}" for place in range(len(card.inputs))], taken)
    for column, name, variable in zip(card.inputs, names, variables, strict=False):
        if column.levels:
            variable[0].set("declaredType", name)
            items = SubElement(kind := Element("SimpleType", name=name), "Enumeration")
            for value, label in enumerate(distinct(list(column.levels), (), _for_xml), 1):
                SubElement(items, "Item", name=label, value=str(value))
            yield kind


def _variables(card: Card, has_failures: bool) -> list[Element]:
    """Their order is that of the wrapper's array of values."""

    def real(column: Variable, **more: str) -> Element:
        return Element("Real", more | ({"unit": printable(column.unit)} if column.unit else {}))

    def of_input(column: Variable) -> Element:
        if column.levels:
            return Element("Enumeration", start="1")
        return real(column, min=repr(column.low), max=repr(column.high), start=repr(_start(column)))

    rows = [(each.name, each.words(), of_input(each)) for each in card.inputs]
    rows += [(each.name, each.words(), real(each)) for each in card.outputs]
    rows += [(f"{each.name}_std", "A standard deviation", real(each)) for each in card.outputs]
    rows.append(("outside", "Whether the inputs lie outside the runs", Element("Boolean")))
    if has_failures:
        rows.append(("failure_probability", "The chance that a run fails", Element("Real")))
    found = []
    # The standard keeps "time" for the independent variable.
    for place, name in enumerate(distinct([name for name, *_ in rows], ["time"], _for_xml)):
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


def _for_xml(name: str) -> str:
    return printable(name).strip() or "unnamed"


def _binaries(source: bytes, prefix: str) -> dict[str, bytes]:
    """The library for this machine. Without one, the importing tool must compile the sources."""
    compiler = shlex.split(os.environ.get("CC", "")) or [shutil.which("cc") or "gcc"]
    system, ending = _PLATFORMS.get(sys.platform, _PLATFORMS["linux"])
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "unit.c").write_bytes(source)
        flags = "-std=c99", "-O2", "-shared", "-fPIC", "-o", f"unit{ending}"
        try:
            command = [*compiler, *flags, "-DFMI2_OVERRIDE_FUNCTION_PREFIX", "unit.c", "-lm"]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError) as error:
            warn(
                f"The FMU holds only its sources, since they could not be compiled here: {error}. "
                "Name a C compiler in the variable CC, or let the importing tool compile them."
            )
            return {}
        bits = 8 * struct.calcsize("P")
        return {
            f"binaries/{system}{bits}/{prefix}{ending}": Path(folder, f"unit{ending}").read_bytes()
        }
