"""A file of finished fits, one to a line, by which a long benchmark can be stopped and resumed."""

import json
from pathlib import Path
from typing import Any

Record = dict[str, Any]


def read_records(path: Path) -> list[Record]:
    """The finished fits. A line that a stopped process left incomplete is passed over."""
    records = []
    for line in path.read_text().splitlines() if path.exists() else []:
        try:
            records.append(json.loads(line))
        except json.JSONDecodeError:
            continue
    return records


def append_record(path: Path, record: Record) -> None:
    """Writes a line in one unbuffered call, so that two processes can share the file."""
    line = json.dumps(record) + "\n"
    if path.exists() and path.read_bytes()[-1:] not in (b"", b"\n"):
        line = "\n" + line
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab", buffering=0) as file:
        file.write(line.encode())


def is_finished(path: Path, label: str, name: str, seed: int) -> bool:
    return any(
        (record["method"], record["problem"], record["seed"]) == (label, name, seed)
        for record in read_records(path)
    )
