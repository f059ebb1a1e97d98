import re
import shlex
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
import yaml
from nbclient import NotebookClient

import torchbdris as tb
from tests import oracles
from tests.commands import table
from tests.manual import EXAMPLES, PAGES, TRACED, TUTORIAL, run_example


@pytest.mark.parametrize("name", [name for name in EXAMPLES if name not in TRACED])
def test_example_runs(name, tmp_path, monkeypatch):
    run_example(name, tmp_path, monkeypatch)


@pytest.mark.slow
def test_the_tutorial_leads_to_its_figure(cli, monkeypatch, no_plots):
    monkeypatch.syspath_prepend(Path.cwd())
    page, printed, variables = TUTORIAL.read_text(encoding="utf-8"), "", {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        if named := re.search(r"^# (\S+\.(?:py|yaml))$", code, re.MULTILINE):
            Path(named[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(named[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(code, variables)
        else:
            lines = code.replace("\\\n", "").splitlines()
            printed += "".join(cli(shlex.split(line)[1:]) for line in lines)
    assert "warning" not in printed and re.search(r'"input.link=.*?"', printed)[0] in page
    rates = [float(row["rate"]) for row in table("paper/rates.csv") if row["power_dbm"] == "0"]
    assert len(rates) == 5 and rates == sorted(rates, reverse=True)
    assert {row["realisations"] for row in table("paper/rates.csv")} == {"40"}
    again = cli([*shlex.split(lines[0])[1:], "split=all"], fails=True)
    assert "run was trained on most of this file" in printed and "made with other settings" in again


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / (target or page.name)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_manual_is_short():
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in PAGES) <= 26_000


@pytest.mark.slow
def test_the_notebook_runs(tmp_path):
    notebook = nbformat.read(oracles.ROOT / "docs/quickstart.ipynb", as_version=4)
    nbformat.validate(notebook)
    NotebookClient(notebook, timeout=200, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 2


def test_the_citation_and_the_workflow_follow_the_project():
    citation = yaml.safe_load((oracles.ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert (citation["title"], citation["version"]) == ("torchbdris", tb.__version__)
    workflow = yaml.safe_load((oracles.ROOT / ".github/workflows/tests.yml").read_text(encoding="utf-8"))
    assert "make test" in [step.get("run") for step in workflow["jobs"]["test"]["steps"]]
    assert re.search(r"^make test +#", PAGES[0].read_text(encoding="utf-8"), re.MULTILINE)


@pytest.mark.slow
def test_the_api_reference_has_every_public_name(tmp_path):
    command = [sys.executable, str(oracles.ROOT / "docs/build_api.py"), str(tmp_path)]
    subprocess.run(command, check=True)
    for module in (tb, tb.architectures, tb.objectives, tb.nn, tb.training):
        page = (tmp_path / f"{module.__name__.replace('.', '/')}.html").read_text(encoding="utf-8")
        for name in module.__all__:
            assert not callable(getattr(module, name)) or f'<section id="{name}">' in page
    page = (tmp_path / "torchbdris.html").read_text(encoding="utf-8")
    assert all(f'id="{name}"' in page for name in ("Table.difference", "Scenario.elements", "Channel.to"))
