import re
import shlex
from pathlib import Path

import pytest

from tests import oracles
from tests.cli.test_solve import table

PAGES = [oracles.ROOT / "README.md", *sorted((oracles.ROOT / "docs").glob("*.md"))]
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


@pytest.mark.parametrize("name", [name for name in EXAMPLES if name not in TRACED])
def test_example_runs(name, tmp_path, monkeypatch):
    run_example(name, tmp_path, monkeypatch)


def test_the_tutorial_leads_to_its_figure(cli, monkeypatch, no_plots):
    monkeypatch.syspath_prepend(Path.cwd())
    page, printed = TUTORIAL.read_text(encoding="utf-8"), ""
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        if named := re.search(r"^# (\S+\.(?:py|yaml))$", code, re.MULTILINE):
            Path(named[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(named[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(code, {})
        else:
            lines = code.replace("\\\n", "").splitlines()
            printed += "".join(cli(shlex.split(line)[1:]) for line in lines)
    assert "warning" not in printed and re.search(r'"input.link=.*?"', printed)[0] in page
    rates = [float(row["rate"]) for row in table("paper/rates.csv") if row["power_dbm"] == "0"]
    assert len(rates) == 5 and rates == sorted(rates, reverse=True)
    again = cli([word for word in shlex.split(lines[0])[1:] if word != "split=test"], fails=True)
    assert "run was trained on most of this file" in again and "made with other settings" in again


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
