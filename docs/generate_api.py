"""Writes docs/reference/ from the public names' docstrings: `python docs/generate_api.py`."""

import dataclasses
import enum
import inspect
import pathlib
import re
import textwrap

import kfjax
from kfjax._learning.optimiser.rule import Rule

FOLDER = pathlib.Path(__file__).with_name("reference")
# Each page's title, and the packages whose names it has. A name goes to the first that matches.
TOPICS = {
    "models": ("Models", ("_model", "_sequential.continuous", "_nonlinear")),
    "components": ("Components", ("components",)),
    "inference": ("Filter, smooth, forecast, sample", ("_verbs", "_numpyro")),
    "fitting": ("Fitting", ("_learning",)),
    "analysis": ("Reading a fit", ("_analysis", "plot")),
    "sequential": ("Sequential methods", ("_sequential",)),
    "tables": ("Tables and files", ("_tables", "_files")),
    "utilities": ("Saving, devices and data", ("",)),
}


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
        is_result = "Attributes:" in (value.__doc__ or "")
        if value is kfjax.Predictive or (is_result and "__init__" not in inspect.getsource(value)):
            return ""
        parameters = list(inspect.signature(value.__init__).parameters.values())[1:]
    else:
        parameters = [p for p in inspect.signature(value).parameters.values() if p.name != "self"]
    bare = [p.replace(annotation=p.empty) for p in parameters if not p.name.startswith("_")]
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


def _prose(text):
    """Markdown would take a bare star or a pair of square brackets for its own."""
    parts = " ".join(text.split()).split("`")
    parts[::2] = [re.sub(r"([*<\[$])", r"\\\1", part).replace("\\<", "&lt;") for part in parts[::2]]
    return "`".join(parts)


def _markdown(doc):
    blocks = []
    for block in re.split(r"\n\n(?=\S)", doc):
        head, _, body = block.partition("\n")
        if head == "Example:":
            blocks.append(f"```pycon\n{textwrap.dedent(body)}\n```")
        elif head in ("Args:", "Attributes:", "Raises:"):
            items = [x.partition(": ") for x in re.split(r"\n(?=\S)", textwrap.dedent(body))]
            lines = [f"- `{name}`: {_prose(words)}" for name, _, words in items]
            blocks += [f"**{head.replace('Args', 'Arguments')}**", "\n".join(lines)]
        else:
            words, _, code = block.partition("\n\n")
            blocks.append(_prose(words.replace("::", ":")))
            blocks += [f"```text\n{textwrap.dedent(code)}\n```"] if code else []
    return "\n\n".join(blocks)


def _entry(name, value):
    if not callable(value):
        return f"## {name}\n\n`{value!r}`"
    call = textwrap.wrap(name + signature(value), 88, subsequent_indent="    ")
    parts = [f"## {name}", "\n".join(["```text", *call, "```"]), _markdown(inspect.getdoc(value))]
    lines = []
    for member in members(value):
        own = inspect.getattr_static(value, key := member.partition("(")[0], None)
        is_own = key in vars(value) or not issubclass(value, kfjax.components.Component)
        if is_own and (isinstance(own, property) or inspect.isfunction(own)) and own.__doc__:
            lines.append(f"- `{member}`: {_prose(inspect.getdoc(own))}")
    return "\n\n".join(parts + ["**Members:**", "\n".join(lines)] * bool(lines))


def pages():
    """The text of each page, by its path. Functions come first, then classes."""
    found = {topic: [] for topic in TOPICS}
    for name, value in sorted(public(), key=lambda item: inspect.isclass(item[1])):
        package = getattr(value, "__module__", "").removeprefix("kfjax.")
        topic = next(topic for topic, (_, own) in TOPICS.items() if package.startswith(own))
        found[topic].append(_entry(name.replace("kfjax.", "kf."), value))
    note = "<!-- Generated from the docstrings by docs/generate_api.py. -->"
    return {
        FOLDER / f"{topic}.md": "\n\n".join([f"# {TOPICS[topic][0]}", note, *entries]) + "\n"
        for topic, entries in found.items()
    }


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for path, text in pages().items():
        path.write_text(text)
