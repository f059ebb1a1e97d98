"""The pages of the manual, and their Python examples."""

import re

from tests import oracles

PAGES = [oracles.ROOT / "README.md", oracles.ROOT / "CHANGELOG.md", *sorted((oracles.ROOT / "docs").glob("*.md"))]
TUTORIAL = oracles.ROOT / "docs/tutorial.md"
EXAMPLES = {
    f"{page.stem}-{index}": code
    for page in PAGES
    if page != TUTORIAL
    for index, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}
TRACED = [name for name, code in EXAMPLES.items() if "tb.raytrace" in code]  # These run with the extras.


def run_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = {}
    exec(EXAMPLES[name], variables)
    assert "tb" in variables
