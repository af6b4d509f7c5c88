"""Reads the loops of a compiled XLA program from its text: what each launches, and moves.

Bytes are counted as in XLA's cost analysis, whose own result JAX gives only for a device that is
present: each operation's operands and results, but of a sliced or updated array only the window.
"""

import dataclasses
import math
import re
from typing import NamedTuple

_NO_LAUNCH = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast")
_HEADER = re.compile(r"(ENTRY )?%?([\w.-]+) \(.*\{$")
_LINE = re.compile(r"\s+(?:ROOT )?%?([\w.-]+) = (.*?[\])}]) ([a-z-]+)\(([^)]*)\)(.*)")


class _Operation(NamedTuple):
    size: int  # of its result, in bytes
    kind: str
    operands: list[str]
    attributes: str

    def names(self, attribute):
        return re.search(rf"{attribute}=%?([\w.-]+)", self.attributes)[1]


@dataclasses.dataclass
class Loop:
    """The counts are of one trip, without inner loops and what is in branches."""

    trips: int | None  # None if the host must ask the device after each
    launches: int = 0
    moved: int = 0
    branches: int = 0
    inner: list["Loop"] = dataclasses.field(default_factory=list)

    def total(self, count):
        """With inner loops; one of unknown length is taken to run once."""
        return getattr(self, count) + sum((x.trips or 1) * x.total(count) for x in self.inner)

    def waits(self):
        """How many places make the host wait for the device."""
        return self.branches + sum((x.trips is None) + x.waits() for x in self.inner)

    def every(self):
        return [found for x in self.inner for found in (x, *x.every())]


def _computations(text):
    found, own = {}, {}
    for line in text.splitlines():
        if header := _HEADER.match(line):
            own = found["ENTRY" if header[1] else header[2]] = {}
        elif parts := _LINE.match(line):
            arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", parts[2])
            size = sum(
                int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", axes)))
                for bits, axes in arrays
            )
            own[parts[1]] = _Operation(
                size, parts[3], re.findall(r"%([\w.-]+)", parts[4]), parts[5]
            )
    return found


def _fused_bytes(body):
    def read(name):
        whole, total = body[name].size, 0
        for key, user in body.items():
            if name not in user.operands:
                continue
            if user.kind == "dynamic-update-slice" and user.operands[0] == name:
                continue
            total += (
                read(key)
                if user.kind == "bitcast"
                else user.size
                if user.kind.endswith("slice")
                else whole
            )
        return min(total, whole)

    def written(operation):
        if operation.kind in ("tuple", "bitcast"):
            return sum(written(body[name]) for name in operation.operands)
        is_update = operation.kind == "dynamic-update-slice"
        return body[operation.operands[1]].size if is_update else operation.size

    parameters = [name for name, x in body.items() if x.kind == "parameter"]
    return sum(map(read, parameters)) + written(list(body.values())[-1])


def outline(text):
    """The program as a loop of one trip."""
    computations = _computations(text)

    def add(loop, name):
        for operation in (body := computations[name]).values():
            if operation.kind == "call":
                add(loop, operation.names("to_apply"))
            elif operation.kind == "while":
                known = re.search(r'known_trip_count":\{"n":"(\d+)', operation.attributes)
                loop.inner.append(add(Loop(known and int(known[1])), operation.names("body")))
            elif operation.kind == "conditional":
                loop.branches += 1
            elif operation.kind == "fusion":
                loop.launches += 1
                loop.moved += _fused_bytes(computations[operation.names("calls")])
            elif operation.kind not in _NO_LAUNCH:
                loop.launches += 1
                loop.moved += operation.size + sum(body[x].size for x in operation.operands)
        return loop

    return add(Loop(1), "ENTRY")
