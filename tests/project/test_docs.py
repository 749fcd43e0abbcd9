"""The documentation's samples run, and its links lead somewhere."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import dlock

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def samples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def title(page):
    return str(page.relative_to(ROOT))


def members(cls):
    """The public names of a class, without what `Transaction` has from or for redis-py."""
    return {
        name
        for base in cls.__mro__
        if base.__module__.partition(".")[0] != "redis"
        for name in vars(base)
        if not name.startswith("_") and name != "get_encoder"
    }


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in PAGES if samples(page)], ids=title)
def test_a_pages_samples_run_in_order(page, start_server, tmp_path):
    script = tmp_path / "samples.py"
    script.write_text("\n".join(samples(page)))
    runner = ["-m", "pytest"] if "\ndef test_" in script.read_text() else []
    done = subprocess.run(
        [sys.executable, *runner, script],
        env=os.environ | {"DLOCK_URL": start_server().url, "PYTHONPATH": str(ROOT)},
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=False,
    )
    assert (done.returncode, done.stderr) == (0, ""), done.stdout


@pytest.mark.parametrize("page", PAGES, ids=title)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [title(page) for page in PAGES[1:] if f"({title(page)})" not in readme] == []


def test_the_reference_names_everything_public():
    reference = "\n".join(page.read_text() for page in (ROOT / "docs" / "reference").glob("*.md"))
    classes = [getattr(dlock, name) for name in dlock.__all__]
    classes += [getattr(dlock.asyncio, name) for name in dlock.asyncio.__all__]
    names = {cls.__name__ for cls in classes}
    for cls in classes:
        if isinstance(cls, type) and not issubclass(cls, Exception):
            names |= members(cls)
    assert {name for name in names if not re.search(rf"\b{name}\b", reference)} == set()


@pytest.mark.parametrize("module", [dlock, dlock.asyncio])
def test_every_public_member_has_a_docstring(module):
    classes = [one for name in module.__all__ if inspect.isclass(one := getattr(module, name))]
    public = {
        f"{one.__name__}.{name}": member
        for one in classes
        for name, member in inspect.getmembers(one)
        if name in members(one) and (inspect.isfunction(member) or isinstance(member, property))
    }
    public |= {one.__name__: one for one in classes}
    assert [name for name, member in public.items() if not member.__doc__] == []
