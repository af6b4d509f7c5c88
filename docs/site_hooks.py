"""Hooks for mkdocs: equations as MathML, which needs no script, and linked files."""

import html
import pathlib
import re

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = pathlib.Path(__file__).parent.parent


def on_files(files, config):
    for path in [*ROOT.glob("examples/*.py"), *ROOT.glob("notebooks/*.ipynb")]:
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=path))


def on_page_markdown(markdown, **_):
    return re.sub(r"\]\(\.\./(examples|notebooks)/", r"](\1/", markdown)


def on_page_content(content, **_):
    def rendered(found):
        latex = html.unescape(found[2]).replace("{aligned}", "{align*}")
        return convert(latex, display="block" if found[1] == "div" else "inline")

    return re.sub(
        r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', rendered, content, flags=re.S
    )
