"""Every Python block in the README and the manual runs. The blocks of a page share their names."""

import re

import matplotlib
import pytest

from tests.problems import ROOT, table

PAGES = {
    path.name: blocks
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", path.read_text(), re.DOTALL | re.MULTILINE))
}


@pytest.mark.float32
@pytest.mark.parametrize("page", table(PAGES, "README.md"))
def test_code_blocks_run(page):
    matplotlib.use("Agg")
    names = {"__name__": "__main__"}
    for block in PAGES[page]:
        exec(compile(block, page, "exec"), names)
