"""The examples of the current manual, and those of the released manuals, which are kept in released/."""

import re

from helpers import ROOT

RELEASED = ROOT / "tests/released"
RELEASES = ("26931ec", "a2d7f33")
"""The commit of each release, newest first. Its folder holds block N of a page as PAGE-N.py.txt."""


def blocks(page, language):
    """The code blocks in this language of a page of the current manual."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)


def released_pages(release):
    """The Python blocks of each page of a release, in order, by the page's name. A guide's starts with `guide-`."""
    numbered = {}
    for path in sorted((RELEASED / release).glob("*.py.txt")):
        page, _, number = path.name.removesuffix(".py.txt").rpartition("-")
        numbered.setdefault(page, {})[int(number)] = path.read_text("utf-8")
    return {page: [sources[number] for number in sorted(sources)] for page, sources in numbered.items()}


def is_released(page):
    """Whether the Python blocks of a page of the current manual are exactly those of a page of the newest release."""
    return blocks(page, "python") in released_pages(RELEASES[0]).values()
