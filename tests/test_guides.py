"""The tutorial and the guides print what their pages show, and draw their pictures."""

import re
from pathlib import Path

import pytest
from matplotlib import pyplot

DOCS = Path(__file__).parent.parent / "docs"
STEPS = re.compile(r"(?s)```python\n(.*?)```\n(?:\n?```text\n(.*?)```)?")
NUMBER = re.compile(r"-?\d+\.?(\d*)")
PAGES = [
    pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * (page.stem in ("tutorial", "frailty", "billion")))
    for page in (DOCS / "tutorial.md", *sorted(DOCS.glob("guides/*.md")))
]


def shown(word):
    """Another processor's rounding gives other draws, so a number may differ by its Monte Carlo error."""
    number = NUMBER.fullmatch(word)
    return pytest.approx(float(word), rel=0.15, abs=4 * 10 ** -len(number[1])) if number else word


@pytest.mark.parametrize("page", PAGES)
def test_a_page_shows_its_real_output(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for code, output in STEPS.findall(text):
        exec(code, names)
        printed = [float(word) if NUMBER.fullmatch(word) else word for word in capsys.readouterr().out.split()]
        assert printed == list(map(shown, output.split()))
    pyplot.close("all")
    for picture in re.findall(r"!\[.*\]\((.*)\)", text):
        assert min((folder / picture).stat().st_size for folder in (tmp_path, page.parent)) > 5000
