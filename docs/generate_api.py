"""Writes docs/api.md from the public names and their docstrings: `python docs/generate_api.py`."""

import dataclasses
import enum
import inspect
import pathlib
import re

import kfjax
from kfjax._learning.rule import Rule

PAGE = pathlib.Path(__file__).with_name("api.md")


def public(module=kfjax, prefix="kfjax"):
    """Every public name and its object, through the public submodules."""
    for name in sorted(module.__all__, key=str.lower):
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public(value, f"{prefix}.{name}")
        else:
            yield f"{prefix}.{name}", value


def signature(value):
    """The parameters without their annotations; results, which users never build, have none."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, enum.Enum)):
        return ""
    if inspect.isclass(value):
        if "Attributes:" in (value.__doc__ or "") and "__init__" not in inspect.getsource(value):
            return ""
        parameters = list(inspect.signature(value.__init__).parameters.values())[1:]
    else:
        parameters = [p for p in inspect.signature(value).parameters.values() if p.name != "self"]
    bare = [p.replace(annotation=p.empty) for p in parameters]
    return re.sub(r"\s+", " ", str(inspect.Signature(bare)))


def members(value):
    """The public fields, properties, methods and codes of a class."""
    if not inspect.isclass(value):
        return []
    if issubclass(value, enum.Enum):
        return [f"{member.name}={member.value}" for member in value] + ["message"]
    found = (
        {f.name: "" for f in dataclasses.fields(value)} if dataclasses.is_dataclass(value) else {}
    )
    found |= dict.fromkeys(getattr(value, "_fields", ()), "")
    for owner in value.__mro__:
        # The methods of a step rule serve the fitting loop, and are not public.
        is_public = owner.__module__.startswith("kfjax") and not issubclass(owner, Rule)
        for name, member in vars(owner).items() if is_public else ():
            if isinstance(member, property):
                found[name] = ""
            elif callable(member) and not name.startswith("_"):
                found.setdefault(name, signature(getattr(member, "method", member)))
    return [name + call for name, call in sorted(found.items()) if not name.startswith("_")]


def text():
    parts = [
        "# API reference",
        "Generated from the docstrings by `python docs/generate_api.py`. These names are kept from "
        "release to release.\nThe methods of `EM` and `Gradient` serve the fitting loop, and are "
        "not public.",
    ]
    for name, value in public():
        doc = inspect.getdoc(value) if callable(value) else repr(value)
        summary, _, rest = doc.partition("\n\n")
        body = f"{name}{signature(value)}\n\n{rest}".rstrip()
        parts.append(f"## {name}\n\n{summary.rstrip(':')}\n\n```text\n{body}\n```")
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(text())
