"""Folders of CSV files as people save and type them, against the arrays that were written."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import torchbdris as tb
from tests import oracles

LINK = "H + F Theta G"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cell(x):
    return f"{x.real:.4f}{x.imag:+.4f}i" if np.iscomplexobj(x) else f"{x:.4f}"


def comma(x):
    return cell(x).replace(".", ",")


def lines(A, separator=",", write=cell):
    return [separator.join(map(write, row)) for row in A]


def names(A, form="{}", start=0, separator=","):
    return separator.join(form.format(n + start) for n in range(A.shape[1]))


FORMS = {
    "clean": lines,
    "semicolons": lambda A: lines(A, ";"),
    "comma and tab": lambda A: lines(A, ",\t"),
    "aligned": lambda A: lines(A, " ", lambda x: f"{cell(x).replace('+', ' + '):>24}"),
    "capitals": lambda A: [line.upper() for line in lines(A)],
    "decimal commas and semicolons": lambda A: lines(A, ";", comma),
    "decimal commas and tabs": lambda A: lines(A, "\t", comma),
    "decimal commas and spaces": lambda A: lines(A, " ", comma),
    "quoted decimal commas": lambda A: lines(A, ",", lambda x: f'"{comma(x)}"'),
    "declared": lambda A: ["sep=|", *lines(A, "|")],
    "pandas header": lambda A: [names(A), *lines(A)],
    "pandas with decimal commas": lambda A: [names(A, separator=";"), *lines(A, ";", comma)],
    "pandas index": lambda A: ["," + names(A), *(f"{3 * n},{line}" for n, line in enumerate(lines(A)))],
    "pandas index and tabs": lambda A: [line.replace(",", "\t") for line in FORMS["pandas index"](A)],
    "columns counted from 1": lambda A: [names(A, start=1), *lines(A)],
    "numbered headings": lambda A: [names(A, "Tx {}", 1), *lines(A)],
    "numbered headings and tabs": lambda A: [names(A, "Tx {}", 1, "\t"), *lines(A, "\t")],
    "headings on two lines": lambda A: [names(A, '"Tx {},\nlinear"'), *lines(A)],
    "named rows": lambda A: ["," + names(A, "Tx {}"), *(f"Rx {n},{line}" for n, line in enumerate(lines(A)))],
    "title": lambda A: ["Run 3", *lines(A)],
    "title and decimal commas": lambda A: ["Run 3, in the lab;;", ";;", *lines(A, ";", comma)],
    "title and headings": lambda A: ["Measured at 2.4 GHz", "Date: 2024-05-01", "", names(A, "e{}"), *lines(A)],
    "empty rows": lambda A: [part for line in lines(A) for part in (line, "", ",,", '"",""', " ")],
    "empty columns around": lambda A: [f";{line};;" for line in lines(A, ";", comma)],
}


def save(form, antennas, halves):
    rng = np.random.default_rng(0)
    shapes = {"H": (antennas[0], antennas[1]), "F": (antennas[0], 8), "G": (8, antennas[1])}
    links = {name: oracles.gaussian(rng, *shape).round(4) for name, shape in shapes.items()}
    for name, A in links.items():
        for stem, part in ({f"{name}_real": A.real, f"{name}_imag": A.imag} if halves else {name: A}).items():
            Path(f"{stem}.csv").write_text("\n".join(FORMS[form](part)) + "\n")
    return links


def assert_links(links):
    ch = tb.load_channel(".", link=LINK, verbose=False)
    for ours, true in zip((ch.H, ch.F, ch.G.mH), links.values(), strict=True):
        np.testing.assert_allclose(oracles.array(ours), true, atol=1e-12, strict=True)


@pytest.mark.parametrize(
    ("antennas", "halves"), [((1, 1), False), ((1, 1), True), ((4, 1), True), ((2, 2), True), ((2, 3), False)]
)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_channel(form, antennas, halves):
    assert_links(save(form, antennas, halves))


@pytest.mark.parametrize("form", ["clean", "pandas header", "decimal commas and semicolons"])
def test_other_files_do_not_spoil_the_links(form):
    links = save(form, (1, 1), halves=True)
    others = ["step,loss\n1,0.5\n2,0.25", "a;b\n0,5;0,25", 'who;"when\nme', "", "\0\1\2", "x" * 200_000]
    for number, text in enumerate(others + others[:1] * 9):
        Path(f"log{number}.csv").write_text(text)
    assert_links(links)


def read(text, **others):
    """The matrix in `text`, beside the link `g` or other files. One column comes back as a row."""
    for stem, content in (others | {"h": text}).items():
        Path(f"{stem}.csv").write_text(content)
    return oracles.array(tb.load_channel(".", link="h Theta", matrix_axes=[0, 1], verbose=False).F)


@pytest.mark.parametrize(
    ("text", "others", "expected"),
    [
        ("1,25\n3,5", {"g": "0,5;2"}, [[1.25, 3.5]]),
        ("1,25\n3", {"g": "1;2"}, [[1.25, 3]]),
        ("1,25\n3,5", {"g": "0.5,2", "log": "0,5;2"}, [[1, 25], [3, 5]]),
        ("1,25\n3,5", {"g": '"0,5","2,5"'}, [[1, 25], [3, 5]]),
        ("sep=;\n1,25\n3,5", {}, [[1.25, 3.5]]),
        ("sep=,\n1,25\n3,5", {"g": "0,5;2"}, [[1, 25], [3, 5]]),
        ("1,025\n3,5", {"log": "0.5,2"}, [[1.025, 3.5]]),
        ('"1,25"\n3', {}, [[1.25, 3]]),
        ("1,-25\n3,5", {}, [[1, -25], [3, 5]]),
        ("0,1\n3,5", {"g": "0,5;2"}, [[0.1, 3.5]]),
        ("0,1\n1,0", {"g": "0.5,2"}, [[0, 1], [1, 0]]),
        ("0,1\n1,0", {"g": "0,1,2\n4,5,6"}, [[1, 0]]),
        ("0\n0.5", {"g": "0.5,2"}, [[0, 0.5]]),
        ("1,2,3\n4,5,6", {}, [[1, 2, 3], [4, 5, 6]]),
        ("1,234\t2", {"g": "0,5\t2"}, [[1.234, 2]]),
        ("1,234;2", {}, [[1.234, 2]]),
        ("1.234;2", {}, [[1.234, 2]]),
        ("\t0\n0\t0.5\n1\t1.5", {}, [[0.5, 1.5]]),
        ("I,Q\n1+i,2.5", {}, [[1 + 1j, 2.5]]),
        ("Frequency,2.4\n1.5,2,3", {}, [[1.5, 2, 3]]),
    ],
)
def test_what_settles_a_doubt(text, others, expected):
    np.testing.assert_array_equal(read(text, **others), np.array(expected, complex), strict=True)


@pytest.mark.parametrize(
    ("text", "others", "message"),
    [
        ("1,234\n5,678", {}, "'1,234' is one number .* or two columns.* sep=;"),
        ("1,25\n3,5", {"log": "0.5,2"}, "or two columns"),
        ("1,25\n3,5", {"f": "0.5,2", "g": "0,5;2"}, "or two columns"),
        ('"1,234",5', {}, "'1,234' may be a decimal mark or mark thousands"),
        ("1.234;5", {"g": "0,5;2"}, "'1.234' may be a decimal mark or mark thousands"),
        ("1.234;0,5", {}, "Use one decimal mark"),
        ("0,0125,-0,75", {}, "both decimal marks and separators"),
        ("0,1\n1,-1", {}, "first row, 0 1, may be data or number the columns. Put #"),
        ("0\n0.5", {}, "may be data or number the columns"),
        ("1,2\n0.5,0.25", {}, "may be data or number the columns"),
        ("Element,Tx 1\n1,0.5\n2,0.25", {}, "may be data or number the rows"),
        (",b\n0.5,1.5", {}, "first column, with '0.5', has no heading"),
        ('"Run 3\n0.5,1.5\n"0.5",2.5\n0.5,3.5', {}, "quotation mark"),
        ("0.5,1.5\n0.5,2.5\nExported in 2024", {}, "row 3 of its numbers has 1 entries.* put #"),
        ("0.5,1.5,see note\n0.5,2.5", {}, "has 2 entries, and the first 3"),
        ("about 0.5 1.5\n0.5 2.5", {}, "has 2 entries, and the first 3"),
        *((f"{bad}\n0.5\n1.5", {}, "row 1 .* no number") for bad in ("n/a", "about 0.5", "0.5x", "#NV", "NaN+NaNi")),
        *((f"{bad},1.5\n0.5,2.5", {}, "row 1 .* no number") for bad in ("x", "", "1_0", "(1.5)")),
        ('0.5\n""\n1.5', {}, "an entry without a number"),
    ],
)
def test_a_doubt_that_nothing_settles_is_refused(text, others, message):
    with pytest.raises(ValueError, match=f"h.csv: .*{message}"):
        read(text, **others)


def test_a_line_below_the_numbers_is_named_and_not_the_shape_that_it_gives():
    save("clean", (2, 3), halves=False)
    Path("H.csv").write_text(Path("H.csv").read_text() + "Exported in 2024")
    with pytest.raises(ValueError, match="H.csv: row 3 of its numbers"):
        tb.load_channel(".", link=LINK)


def test_another_encoding_is_named():
    Path("h.csv").write_text("0.5,1.5\n2.5,3.5\n", "utf-16")
    with pytest.raises(ValueError, match="not UTF-8"):
        tb.load_channel(".", link="h Theta")


def test_the_error_in_one_half_is_shown_for_the_whole():
    Path("h_real.csv").write_text("1,25\n3,5")
    Path("h_imag.csv").write_text("2,5\n4,5")
    with pytest.raises(ValueError, match=r"h_(real|imag).csv: .* or two columns"):
        tb.load_channel(".", link="h Theta")


def test_a_large_file_takes_no_more_memory_than_is_checked():
    X = np.random.default_rng(0).standard_normal((300, 200)).round(4)
    text = "\n".join(lines(X, ";", comma))
    read("0.5,2")
    tracemalloc.start()
    found = read(text)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(found, X, atol=1e-12)
    assert peak < 12 * len(text)
    tb.set_memory_limit(11 * len(text))
    with pytest.raises(ValueError, match="h.csv would take .* above the memory limit"):
        read(text)
