import numpy as np
import openpyxl
import pandas as pd
import pytest

import gadfit_dist as gd
from gadfit_dist.io import text, text_table

ROWS = [(0.5, 1250.25, 0.125), (1.5, -3.0, 2.0), (2.5, 7e-3, 0.5), (3.5, 12.0, 0.25), (4.5, 9.75, 1.5)]
HEADER = ("time", "Signal", "error")


def table(separator=",", header=HEADER, cell=repr, end="\n", before="", after=""):
    lines = [separator.join(header)] * bool(header) + [separator.join(map(cell, row)) for row in ROWS]
    return before + end.join(lines) + end + after


def comma(value):
    return repr(value).replace(".", ",")


CLEAN = table()
FORMS = {
    "clean": CLEAN,
    "spaces": table("   "),
    "tabs": table("\t"),
    "semicolons": table(";"),
    "bars": table(" | "),
    "comma and space": table(", "),
    "decimal commas": table(";", cell=comma),
    "decimal commas and tabs": table("\t", cell=comma),
    "decimal commas and spaces": table(" ", cell=comma),
    "quoted decimal commas": table(cell=lambda value: f'"{comma(value)}"'),
    "thousands": table(";", cell=lambda value: f"{value:,}".translate({44: ".", 46: ","})),
    "thousands with spaces": table("\t", cell=lambda value: f"{value:,}".replace(",", "\u202f")),
    "quotes": table(header=[f'"{name}"' for name in HEADER], cell=lambda value: f'"{value}"'),
    "Fortran": table("  ", cell=lambda value: f"{value:.8E}".replace("E", "D")),
    "a true minus": CLEAN.replace("-3", "\u22123"),
    "CRLF": table(end="\r\n"),
    "CR": table(end="\r"),
    "no last line ending": CLEAN.rstrip(),
    "trailing separators": table(";", end=";;\n"),
    "leading separators": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "blank rows": table(end="\n\n,,\n"),
    "comments": table(end="\n# 1,2,3\n", before="% made in 2024\n! 4 5 6\n"),
    "comments after the numbers": table(" ", end="  # fine\n"),
    "header in a comment": "# run 7\n# " + table(" "),
    "titles": table(before="Run 7, sample 12\nT = 300 K\n2024-03-01 12:00\n\n"),
    "padded title": table(";", before="Decay of sample 3;;\n;;\n"),
    "units row": CLEAN.replace("error\n", "error\ns,mV,mV\n"),
    "units in the names": table(" ", header=("time (s)", "Signal [mV]", "error (mV)")),
    "footer": table(after="\n5 rows exported\nEnd of file\n"),
    "total": table(after="Total,1269.007,4.375\n"),
    "Excel's hint": table(";", before="sep=;\n"),
    "an unused text column": table(header=(*HEADER, "remark"), end=',"fine, thanks"\n').replace(
        'remark,"fine, thanks"', "remark"
    ),
    **{
        name: table(before="Größe, µs\n").encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "cp437")
    },
}


def written(tmp_path, content, name="data.csv"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / name


def assert_is_the_table(path, **options):
    for columns in ({"sigma": 2}, {"x": "TIME", "y": "signal", "sigma": "error"}):
        dataset = gd.read(path, **columns, **options)
        np.testing.assert_array_equal(np.array([dataset.x, dataset.y, dataset.sigma]).T, ROWS)


@pytest.mark.parametrize("form", FORMS)
def test_a_file_gives_the_numbers_of_its_clean_form(tmp_path, form):
    assert_is_the_table(written(tmp_path, FORMS[form]))


def test_workbooks_npy_and_parquet(tmp_path):
    frame = pd.DataFrame(ROWS, columns=HEADER, index=list("abcde"))
    frame.to_parquet(tmp_path / "a.parquet")
    np.save(tmp_path / "a.npy", frame.to_records(index=False))
    book = openpyxl.Workbook()
    for row in [("Run 7",), (), (None, *HEADER), *((None, *row) for row in ROWS)]:
        book.active.append(row)
    book.create_sheet("notes").append(["nothing here"])
    book.save(tmp_path / "a.xlsx")
    for suffix in ("parquet", "npy", "xlsx"):
        assert_is_the_table(tmp_path / f"a.{suffix}")
        written(tmp_path, (tmp_path / f"a.{suffix}").read_bytes()[:90], "cut")
        with pytest.raises(gd.InputError, match=r"cut is not .* damaged"):
            gd.read(tmp_path / "cut")
    book.copy_worksheet(book.active)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(gd.InputError, match="sheet="):
        gd.read(tmp_path / "a.xlsx")
    assert_is_the_table(tmp_path / "a.xlsx", sheet="sheet copy")


def test_columns_and_kinds_of_sigma(tmp_path):
    path = written(tmp_path, CLEAN)
    assert gd.read(path, x=["time", -1]).x.tolist() == [[row[i] for row in ROWS] for i in (0, 2)]
    assert (gd.read(path, sigma=2.0).sigma, gd.read(path).sigma, gd.read(path).name) == (2.0, None, "data.csv")
    np.testing.assert_array_equal(gd.read(path, y=2, sigma="sqrt_y").sigma, np.sqrt([row[2] for row in ROWS]))


DAMAGE = [
    "oops",
    "1.5,2",
    "1.5,2,3,4",
    "1.5,2x,3",
    "1.5,,3",
    "1.x5,2,3",
    "abc,2,3",
    "1.5,#DIV/0!,3",
    "1.5",
    "1.5,2.5.5,3",
    "#REF!,2,3",
]


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("line", [2, 4, 7])
@pytest.mark.parametrize("separator", [",", " "])
def test_a_damaged_row_is_never_dropped(tmp_path, damage, line, separator):
    lines = CLEAN.splitlines()
    lines.insert(line - 1, damage)
    path = written(tmp_path, "\n".join(lines).replace(",", separator))
    if damage == "oops" and line != 4:  # at the edge of the data, a word is a title or a footer
        assert len(gd.read(path)) == len(ROWS)
    else:
        with pytest.raises(gd.InputError, match=rf"data\.csv, line {line}: "):
            gd.read(path)


def test_damage_deep_in_a_long_file(tmp_path, monkeypatch):
    monkeypatch.setattr(text_table, "_BLOCK", 700)
    values = np.random.default_rng(0).normal(size=(5000, 2)).tolist()
    lines = [f"{x!r};{y!r}".replace(".", ",") for x, y in values]
    lines.insert(3000, "# a pause")
    assert gd.read(written(tmp_path, "\n".join(lines))).y.tolist() == [y for _, y in values]
    lines[4321] += ";7"
    with pytest.raises(gd.InputError, match="line 4322: "):
        gd.read(written(tmp_path, "\n".join(lines)))


AMBIGUOUS = {
    r"line 1: '1,250' may be a fraction": "1\t1,250\n2\t2,500\n3\t12,125\n",
    r"line 1: '1.250' may be a fraction": "1;1.250\n2;980\n3;12.125\n",
    r"line 2: there are 4 cells but 2 names": "x,y\n1,5,2,25\n2,5,3,75\n",
    r"line 2: the first column has no name": ",x,y\n0,1.5,2.5\n1,2.5,3.5\n",
    r"line 4: .*'x'": "x,y\n1,2\n2,3\nx,y\n3,4\n4,5\n",
    r"line 3: there is no value in 'y'": "x,y\n1,2\n2,N/A\n3,4\n",
    r"has no rows of numbers": "just,words\n",
    r"line 2: there is a NUL byte": "1,2.5\n3,4\0\n5,6\n",
    r"has 1 column\(s\)": "1.5\n2.5\n",
}


@pytest.mark.parametrize("message", AMBIGUOUS)
def test_what_is_unclear_is_an_error_with_its_place(tmp_path, message):
    with pytest.raises(gd.InputError, match=r"data\.csv.*" + message):
        gd.read(written(tmp_path, AMBIGUOUS[message]))


def test_options_settle_what_is_unclear(tmp_path):
    path = written(tmp_path, "3\n1\t1,250\n2\tNA\n3\t12,125\n")
    np.testing.assert_array_equal(gd.read(path, decimal=",", skip=1, missing="nan").y, [1.25, np.nan, 12.125])
    np.testing.assert_array_equal(gd.read(path, decimal=".", skip=1, missing="nan").y, [1250, np.nan, 12125])
    assert gd.read(
        written(tmp_path, "время;y\n1;2\n3;4\n".encode("cp1251")), x="Время", encoding="cp1251"
    ).x.tolist() == [1, 3]


def test_errors_in_columns_and_values(tmp_path):
    path = written(tmp_path, "# note\n" + CLEAN)
    with pytest.raises(gd.InputError, match=r"no column 'sginal'.*Did you mean 'Signal'"):
        gd.read(path, y="sginal")
    with pytest.raises(gd.InputError, match=r"data\.csv, line 4: .*y > 0"):
        gd.read(path, sigma="sqrt_y")
    with pytest.raises(FileNotFoundError):
        gd.read(tmp_path / "absent.csv")


def test_a_wide_table(tmp_path):
    path = written(tmp_path, "t;300;350;cold\n1;10;20;30\n2;11;;31\n3;12;22;32\n4;13;23;\n5;14\n")
    datasets = gd.read_many(path)
    assert [(d.name, d.x.tolist(), d.y.tolist()) for d in datasets] == [
        ("300", [1, 2, 3, 4, 5], [10, 11, 12, 13, 14]),
        ("350", [1, 3, 4], [20, 22, 23]),
        ("cold", [1, 2, 3], [30, 31, 32]),
    ]
    first, second = gd.read_many(written(tmp_path, "t,a,da,b,db\n1,2,0.1,3,0.2\n2,4,0.3,6,0.4\n"), sigma=["da", "db"])
    assert (first.name, first.sigma.tolist(), second.y.tolist(), second.sigma.tolist()) == (
        "a",
        [0.1, 0.3],
        [3, 6],
        [0.2, 0.4],
    )


@pytest.mark.parametrize("labels", [("b 2", "a"), ("20", "1.0")])
def test_a_long_table(tmp_path, labels):
    path = written(tmp_path, "run,t,y\n{0},1,2.5\n{1},1,3.5\n{0},2,4.5\n".format(*labels))
    for columns in ({}, {"x": "t", "y": "y"}):
        assert [(d.name, d.y.tolist()) for d in gd.read_many(path, label="Run", **columns)] == [
            (labels[0], [2.5, 4.5]),
            (labels[1], [3.5]),
        ]


def test_limits_are_refused_before_reading(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(text.LARGEST_FILE + 1)
    with pytest.raises(gd.InputError, match="the limit is"):
        gd.read(tmp_path / "huge.csv")
    with pytest.raises(gd.InputError, match="line 2: the line is longer"):
        gd.read(written(tmp_path, "1,2\n" + "1," * text.LONGEST_LINE))
