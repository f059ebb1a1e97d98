"""The imports follow the rules of `docs/code.md`, and the files that the manual names exist."""

import ast
import graphlib
import re

from tests import oracles

PACKAGE = oracles.ROOT / "torchbdris"
PAGE = (oracles.ROOT / "docs/code.md").read_text(encoding="utf-8")


def name_of(path):
    return ".".join(path.relative_to(oracles.ROOT).with_suffix("").parts).removesuffix(".__init__")


def imports(folder):
    """The modules that each one imports anywhere, also for its type annotations alone."""
    files = {name_of(path): path for path in folder.rglob("*.py")}
    found = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                members = {f"{node.module}.{alias.name}" for alias in node.names}
                found[name] |= {member if member in files else node.module for member in members}
    return found


def test_imports_point_down_and_form_no_circle():
    graph = imports(PACKAGE)
    graphlib.TopologicalSorter(graph).prepare()
    rows = re.findall(r"^\| (`[\w`, ]+`) \|", PAGE, re.MULTILINE)
    level = {package: row for row, text in enumerate(rows) for package in re.findall(r"\w+", text)}
    assert set(level) == {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    for name, used in graph.items():
        own = name.split(".")[1] if "." in name else None
        for other in {each.split(".")[1] for each in used if each.startswith("torchbdris.")} - {own}:
            assert own not in level or other not in level or level[other] > level[own], f"{name} imports {other}"
        assert own == "cli" or not any(each.startswith(("hydra", "omegaconf")) for each in used), name


def test_the_files_that_the_manual_names_exist():
    for page in (oracles.ROOT / "docs").glob("*.md"):
        for name in re.findall(r"`(\w+/[\w/]+\.py)\b", page.read_text(encoding="utf-8")):
            assert (PACKAGE / name).exists() or (oracles.ROOT / name).exists(), f"{page.name} names {name}"


def test_the_steps_of_a_solve_exist():
    steps = re.findall(r"^\| \d+ \| `(\S+): (\w+)`", PAGE, re.MULTILINE)
    assert steps and all(
        re.search(rf"(def|class) {name}\b", (PACKAGE / file).read_text("utf-8")) for file, name in steps
    )


def test_no_test_file_imports_another():
    used = set().union(*imports(oracles.ROOT / "tests").values())
    assert not [name for name in used if name.startswith("tests.") and ".test_" in name]


def test_one_module_holds_the_private_names_of_torch():
    private = r"torch(\.[a-z]\w*)*\._[A-Za-z]|from torch\b.* import .*\b_[a-z]|_orig_mod|\b(module|tensor)\._[a-z]"
    users = [path.name for path in PACKAGE.rglob("*.py") if re.search(private, path.read_text(encoding="utf-8"))]
    assert users == ["internals.py"]
