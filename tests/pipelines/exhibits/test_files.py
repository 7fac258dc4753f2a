import csv
import shutil
import subprocess
from html import escape

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from rich.cells import cell_len

from hazards.errors import InputError
from hazards.reporting.grid import Number, Span
from hazards.reporting.renderers.latex import as_latex, escaped
from hazards.reporting.table import Table
from pipelines.exhibits.files import write_frame, write_table

AWKWARD = [
    "<b>R&D_50%",
    "=1+1",
    "a|b",
    "[x]",
    "*y* `z` $1$ #2 {3} ~^",
    r"\input{x} \\ a\|b",
    "(a) --b",
    "1. first",
    "- dash",
    '"São Tomé", Łódź',
    "Москва 東京 🏠",
    "&amp; [a](b)",
]


def awkward_table():
    body = tuple((text, Number(-1.5), text) for text in AWKWARD)
    header = (("", Span(AWKWARD[0], 2)), ("(a)", "=1+1", "[x]"))
    return Table(" ".join(AWKWARD), header, body, notes=tuple(AWKWARD))


def large_table(models, terms, notes=()):
    header = (
        ("", *(Span(f"Model {m}", 2) for m in range(models))),
        ("", *["Prepayment", "Default"] * models),
    )
    body = []
    for term in range(terms):
        body.append((f"TERM{term}x", *[Number(-12.345)] * 2 * models))
        body.append(("", *[Number(1e-7, 2, parentheses=True)] * 2 * models))
    footer = (("Loans", *[Span(Number(11866, 0), 2)] * models),)
    return Table("Large", header, tuple(body), footer, notes, beneath="t-ratio")


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("digits", range(6))
def test_only_zero_prints_as_zero(digits):
    rng = np.random.default_rng(digits)
    for value in [0.5 * 10.0**-digits, *(rng.normal(size=300) * 10.0 ** rng.integers(-30, 5, 300))]:
        shown = float(str(Number(value, digits)).replace(",", ""))
        assert np.sign(shown) == np.sign(value)
        assert abs(shown - value) <= 0.5001 * 10.0**-digits


def test_rows_must_be_of_one_width():
    with pytest.raises(ValueError, match="one width"):
        Table("Ragged", (("", Span("a", 2)),), (("b", "c"),))


def test_text_layout(tmp_path):
    write_table(large_table(1, 1, ("A note.",)), tmp_path, "a.b")
    assert (tmp_path / "a.b.txt").read_text().splitlines() == [
        "Large",
        "------------------------------",
        "                Model 0",
        "         Prepayment   Default",
        "------------------------------",
        "TERM0x      -12.345   -12.345",
        "             (1e-07)   (1e-07)",
        "------------------------------",
        "Loans           11,866",
        "------------------------------",
        "A note.",
    ]
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        f"a.b.{suffix}" for suffix in ("csv", "docx", "md", "tex", "txt", "xlsx")
    ]


def test_text_columns_line_up_after_wide_letters(tmp_path):
    text = write_table(awkward_table(), tmp_path, "t")[0].read_text("utf-8")
    lines = [line for line in text.splitlines() if "-1.500" in line]
    assert [line.split("  ")[0] for line in lines] == AWKWARD
    assert len({cell_len(line) for line in lines}) == 1


def test_markdown_renders_text_as_text(tmp_path):
    write_table(awkward_table(), tmp_path, "t")
    parser = MarkdownIt("commonmark").enable(["table", "strikethrough"])
    page = parser.render((tmp_path / "t.md").read_text("utf-8"))
    for text in map(escape, AWKWARD):
        assert page.count(f">{text}</td>") == 2
        assert f"<p>{text}</p>" in page


def test_csv_keeps_text_from_being_a_formula(tmp_path):
    write_table(awkward_table(), tmp_path, "t")
    expected = [f"'{text}" if text in ("=1+1", "- dash") else text for text in AWKWARD]
    rows = read_csv(tmp_path / "t.csv")
    assert rows[1 : len(AWKWARD) + 1] == [[text, "-1.5", text] for text in expected]
    assert [row[0] for row in rows[-len(AWKWARD) :]] == expected


def test_csv_has_bare_numbers_and_a_label_on_every_row(tmp_path):
    write_table(large_table(1, 1), tmp_path, "t")
    assert read_csv(tmp_path / "t.csv")[:4] == [
        ["", "Model 0: Prepayment", "Model 0: Default"],
        ["TERM0x", "-12.345", "-12.345"],
        ["TERM0x (t-ratio)", "1e-07", "1e-07"],
        ["Loans", "11866", ""],
    ]


def test_frames(tmp_path):
    frame = pd.DataFrame(
        {
            "=name": pd.Categorical([" =1+1", "@a\r=b", None]),
            "double": [-1 / 3, np.nan, -np.inf],
            "single": np.array([0.8, -0.0, 1e-12], dtype=np.float32),
            "whole": pd.array([-12345678901234, None, 0]),
            "mixed": ["-1+1", -2.5, "é"],
        }
    )
    assert read_csv(write_frame(frame, tmp_path / "new" / "f.csv")) == [
        ["'=name", "double", "single", "whole", "mixed"],
        ["' =1+1", "-0.3333333333", "0.8", "-12345678901234", "'-1+1"],
        ["'@a\n=b", "", "0", "", "-2.5"],
        ["", "-inf", "1e-12", "0", "é"],
    ]


@pytest.mark.parametrize("name", ["", "../up", "a\\b", "a\nb"])
def test_a_name_is_not_a_path(tmp_path, name):
    with pytest.raises(InputError, match="name of a file"):
        write_table(awkward_table(), tmp_path / "tables", name)
    assert not list(tmp_path.iterdir())


def test_latex_escapes():
    assert escaped(AWKWARD[0]) == r"\textless{}b\textgreater{}R\&D\_50\%"
    assert escaped("[x] --\\ ñ 東") == (
        r"{[}x{]} -{}-\textbackslash{} \~{n} \hazardschar{東}{[U+6771]}"
    )


def test_latex_cuts_between_models_and_between_terms():
    assert as_latex(large_table(4, 15), "t").count(r"\begin{table}") == 1
    floats = as_latex(large_table(6, 30), "t").split(r"\begin{table}")[1:]
    assert [text.count("Prepayment & Default") for text in floats] == [3, 3, 3, 3]
    assert [text.count("Loans") for text in floats] == [0, 1, 0, 1]
    assert sum(text.count("12.345") for text in floats) == 6 * 2 * 30
    assert all(text.count("12.345") == text.count("10^{-7}") for text in floats)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.parametrize("options", ["10pt", "12pt"])
def test_latex_compiles_and_fits_the_page(tmp_path, options):
    letters = [chr(code) for code in [*range(0x250), *range(0x370, 0x460), *range(0x2000, 0x2030)]]
    every = tuple(" ".join(letters[start : start + 40]) for start in range(0, len(letters), 40))
    tables = {
        "awkward": awkward_table(),
        "wide": large_table(4, 21, ("A long warning. " * 30,) * 8),
        "both": large_table(7, 70, ("x" * 300, "One endless note. " * 400)),
        "letters": Table("Letters", (("a" * 200,),), (), notes=every, number="A1"),
    }
    for name, table in tables.items():
        write_table(table, tmp_path, name)
    (tmp_path / "paper.tex").write_text(
        rf"\documentclass[{options}]{{article}}\usepackage{{booktabs,graphicx}}\begin{{document}}"
        + r"{\sloppy\listoftables}"
        + "".join(rf"\input{{{name}}}" for name in tables)
        + r"\end{document}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper"]
    for _ in range(2):  # the second run reads the captions back
        run = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
        assert run.returncode == 0, run.stdout[-2000:]
    log = (tmp_path / "paper.log").read_text(errors="replace")
    for complaint in ("Overfull", "Float too large", "Missing character"):
        assert complaint not in log
