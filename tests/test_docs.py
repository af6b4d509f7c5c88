"""Every Python block of the manual runs in a fresh process, and every link leads somewhere."""

import os
import pathlib
import re
import subprocess
import sys

import pytest

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def program(page):
    """The page's Python blocks, and an assertion for each `<!-- check: ... -->`."""
    pattern = r"^```python\n(.*?)^```|^<!-- check: (.*?) -->"
    parts = re.findall(pattern, page.read_text(), re.S | re.M)
    return "\n".join(code or f"assert {check}" for code, check in parts)


@pytest.mark.slow
@pytest.mark.parametrize("page", [*filter(program, PAGES)], ids=lambda page: page.name)
def test_code_runs_as_pasted(page, tmp_path):
    own = ("JAX_", "KFJAX_")  # JAX has its defaults, but for the cache and LLVM's effort
    settings = {
        name: x for name, x in os.environ.items() if "CACHE" in name or not name.startswith(own)
    }
    settings |= {"MPLBACKEND": "Agg", "PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, "-c", program(page)], cwd=tmp_path, env=settings, check=True)


@every_page
def test_links_resolve(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.S)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [
                re.sub(r"[^\w\- ]", "", h).lower().replace(" ", "-") for h in headings
            ]
