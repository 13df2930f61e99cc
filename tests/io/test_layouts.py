"""Text tables as instruments and programs lay them out."""

import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest

import gadfit_dist as gd
from gadfit_dist.io import text

T = [1.5, 2.5, 3.5, 4.5, 5.5]
Y = [9.25, 7.5, 6.25, 5.5, 5.25]


def rows(*columns, separator=","):
    length = max(map(len, columns))
    cells = [[*map(str, column), *[""] * (length - len(column))] for column in columns]
    return "".join(separator.join(row) + "\n" for row in zip(*cells, strict=True))


def curve(dataset):
    return dataset.x.tolist(), dataset.y.tolist()


def curves(datasets):
    return {dataset.name: curve(dataset) for dataset in datasets}


@pytest.fixture
def file(tmp_path):
    def file(content):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "data"

    return file


@pytest.mark.parametrize("separator", [",", "\t", ";"])
@pytest.mark.parametrize(("left", "right"), [(3, 40), (40, 3), (39, 40), (40, 39), (20, 40), (40, 20)])
def test_curves_side_by_side_keep_their_own_lengths(file, separator, left, right):
    a = [0.5 + n for n in range(left)], [0.25 * n for n in range(left)]
    b = [100.5 - n for n in range(right)], [1.75 + n for n in range(right)]
    heading = "oak,,elm,\nnm,Abs,nm,Abs\n".replace(",", separator)
    footer = f"\noak\nScan rate{separator}600\nInterval{separator}1.5\n"
    path = file(heading + rows(*a, *b, separator=separator) + footer)
    assert (curve(gd.read(path)), curve(gd.read(path, x=2, y=3))) == (a, b)
    assert curves(gd.read_many(path)) == {"oak": a, "elm": b}
    assert gd.read(path, x=2, y=3).origin.y == "Abs"


def test_other_ways_for_a_curve_to_end_early(file):
    short = T[:2], Y[:2]
    unpadded = file(rows(T, Y, *short).replace(",,", ""))
    assert (curve(gd.read(unpadded)), curve(gd.read(unpadded, 2, 3))) == ((T, Y), short)
    dashes = file(rows([*T[:2], "--", "--", "--"], [*Y[:2], "--", "--", "--"], T, Y, separator="\t"))
    assert (curve(gd.read(dashes)), curve(gd.read(dashes, 2, 3))) == (short, (T, Y))
    assert curve(gd.read(file("t,a,b\n" + rows(T, Y[:2], Y)))) == short
    assert curve(gd.read(file("t,a,b\n" + rows(T, ["", "", *Y[2:]], Y)))) == (T[2:], Y[2:])


@pytest.mark.parametrize("align", [">", "<"])
@pytest.mark.parametrize(("left", "right"), [(2, 5), (5, 2), (4, 5)])
def test_aligned_columns_of_unequal_length(file, align, left, right):
    columns = [[*column[:count], *[""] * (5 - count)] for count in (left, right) for column in (T, Y)]
    path = file(
        "".join("".join(f"{cell!s:{align}9}" for cell in row).rstrip() + "\n" for row in zip(*columns, strict=True))
    )
    assert (curve(gd.read(path)), curve(gd.read(path, 2, 3))) == ((T[:left], Y[:left]), (T[:right], Y[:right]))


LATER = [t + 100 for t in T]
TWO_TABLES = {
    "comments": "# Region: first\n# t y\n{}# Region: second\n# t y\n{}",
    "titles": "first\nt y\n{}\nsecond\nt y\n{}",
    "sections": "[first]\n{}[second]\n{}",
    "settings": "Name: first\nGain 4\nt y\n{}Name: second\nGain 8\nt y\n{}END\n",
}


@pytest.mark.parametrize("layout", TWO_TABLES)
@pytest.mark.parametrize("x", [T, LATER, T[::-1]], ids=["again", "elsewhere", "backwards"])
def test_several_tables_are_listed_chosen_or_each_taken(file, layout, x):
    path = file(TWO_TABLES[layout].format(rows(T, Y, separator=" "), rows(x, T, separator=" ")))
    with pytest.raises(gd.InputError, match=r"2 tables\. table=0: 'first', 5 row.*table=1: 'second'"):
        gd.read(path)
    assert curve(gd.read(path, table=1)) == curve(gd.read(path, table="second")) == (x, T)
    assert curves(gd.read_many(path)) == {"first": (T, Y), "second": (x, T)}
    assert curve(gd.read(path, table="all")) == (T + x, Y + T)


@pytest.mark.parametrize("gap", ["\n", "\n\n", "# next sample\n", "&\n"])
def test_a_curve_that_begins_anew_is_another_table(file, gap):
    path = file(rows(T, Y) + gap + rows([1.0, *T[1:]], T))
    assert [len(each) for each in gd.read_many(path)] == [5, 5]
    with pytest.raises(gd.InputError, match="2 tables"):
        gd.read(path)


@pytest.mark.parametrize("x", [[6.5, 7.5, 8.5], LATER, T[::-1], [3.25, 0.5, 9.5]], ids=str)
@pytest.mark.parametrize("gap", ["\n", "# the gain was changed\n"])
def test_a_comment_within_a_curve_joins(file, gap, x):
    assert curve(gd.read(file("# t,y\n" + rows(T, Y) + gap + rows(x, x)))) == (T + x, Y + x)


def test_blank_lines_within_a_grid_or_a_long_table_join(file):
    path = file("\n".join(rows(T, [level] * 5, Y, separator=" ") for level in (1, 2)))
    assert gd.read(path, x=[0, 1], y=2).x.tolist() == [T + T, [1] * 5 + [2] * 5]
    assert curves(gd.read_many(path, y=2, label=1)) == {"1": (T, Y), "2": (T, Y)}


@pytest.mark.parametrize("separator", [",", "\t", " "])
@pytest.mark.parametrize("is_wider_first", [True, False])
def test_tables_with_other_columns_go_by_their_names(file, separator, is_wider_first):
    narrow = "t,y\n" + rows(T, Y)
    wide = "f,re,im\n" + rows(LATER[:2], T[:2], Y[:2])
    path = file("\n".join([wide, narrow] if is_wider_first else [narrow, wide]).replace(",", separator))
    assert (curve(gd.read(path, "t", "y")), curve(gd.read(path, "f", "re"))) == ((T, Y), (LATER[:2], T[:2]))
    assert gd.read(path, "f", "re", imag="im").y.tolist() == [1.5 + 9.25j, 2.5 + 7.5j]
    with pytest.raises(gd.InputError, match="2 tables"):
        gd.read(path)
    with pytest.raises(gd.InputError, match="none of the file's tables has 't' and 're'"):
        gd.read(path, "t", "re")


FRAME = pd.DataFrame({"t": T, "y": Y})
INDEXED = {
    "whole": FRAME.to_csv(),
    "filtered": FRAME.set_axis([4, 7, 8, 11, 30]).to_csv(),
    "shuffled": FRAME.set_axis([3, 0, 4, 1, 2]).to_csv(sep="\t"),
    "saved twice": FRAME.to_csv(index_label="Unnamed: 0"),
    "reset": FRAME.reset_index().to_csv(index=False),
    "printed": FRAME.to_string(),
    "no label": FRAME.to_csv(index_label=False),
    "R": '"t" "y"\n' + rows([f'"{n}"' for n in range(3, 8)], T, Y, separator=" "),
}


@pytest.mark.parametrize("form", INDEXED)
def test_a_saved_index_is_never_x(file, form):
    path = file(INDEXED[form])
    for reader in (gd.read, gd.read_many):
        with pytest.raises(gd.InputError, match="looks like row numbers"):
            reader(path)
    assert curve(gd.read(path, "t", "y")) == curve(gd.read(path, 1, 2)) == (T, Y)
    assert curves(gd.read_many(path, x="t")) == {"y": (T, Y)}
    assert curve(gd.read(path, "index", "t"))[1] == T


SIGNALS = [[9.25, 7.5, 6.25, 5.5, 5.25], [3.5, 3.25, 3.0, 2.75, 2.25], [8.0, 7.75, 7.5, 7.0, 6.5]]


@pytest.mark.parametrize(
    ("corner", "separator"), [("time,", ","), (",", ","), ("", ","), ("", " "), ("nan ", " "), ("t\\nm\t", "\t")]
)
def test_a_matrix_with_its_axes_is_read_either_way_round(file, corner, separator):
    path = file(
        "A title\n" + corner + separator.join(["410", "420", "430"]) + "\n" + rows(T, *SIGNALS, separator=separator)
    )
    assert curves(gd.read_many(path)) == {"410": (T, SIGNALS[0]), "420": (T, SIGNALS[1]), "430": (T, SIGNALS[2])}
    assert curve(gd.read(path, y="420")) == curve(gd.read(path, y=2)) == (T, SIGNALS[1])
    spectra = curves(gd.read_many(path, transpose=True))
    assert spectra == {str(t): ([410, 420, 430], [each[row] for each in SIGNALS]) for row, t in enumerate(T)}


def test_an_axis_below_names_is_not_data_and_a_steep_decay_is(file):
    path = file("t,a,b,c\n0,410,420,430\n" + rows(T, *SIGNALS))
    with pytest.raises(gd.InputError, match=r"line 2: .*header=True"):
        gd.read_many(path)
    assert curves(gd.read_many(path, header=True))["b"] == (T, SIGNALS[1])
    steep = [[height * 0.01**n for n in range(5)] for height in (10, 20, 30)]
    assert [len(each) for each in gd.read_many(file(rows(range(5), *steep)))] == [5, 5, 5]


def test_a_number_in_the_corner_is_a_question(file):
    path = file("0,410,420,430\n" + rows(T, *SIGNALS))
    for reader in (gd.read, gd.read_many):
        with pytest.raises(gd.InputError, match=r"line 1: .*header=True"):
            reader(path)
    assert curves(gd.read_many(path, header=True))["420"] == (T, SIGNALS[1])
    assert curves(gd.read_many(path, header=True, transpose=True))["2.5"] == ([410, 420, 430], [7.5, 3.25, 7.75])
    assert len(gd.read(path, header=False)) == 6


def test_rows_as_curves(file):
    path = file(f"t,{','.join(map(str, T))}\nsignal,{','.join(map(str, Y))}\n")
    assert curve(gd.read(path, "t", "signal", transpose=True)) == (T, Y)


def test_the_fluorescence_matrix(reference):
    path = reference.DATA / "fluorescence" / "data.ascii"
    times = np.loadtxt(path, skiprows=4, max_rows=1)
    matrix = np.loadtxt(path, skiprows=5)
    spectra = gd.read_many(path)
    decays = gd.read_many(path, transpose=True)
    np.testing.assert_array_equal([each.y for each in decays], matrix[:, 1:])
    np.testing.assert_array_equal([each.y for each in spectra], matrix[:, 1:].T)
    assert [float(each.name) for each in decays] == matrix[:, 0].tolist() == spectra[0].x.tolist()
    assert [float(each.name) for each in spectra] == times.tolist() == decays[0].x.tolist()


def test_a_constant_for_each_label_reaches_the_model(file):
    path = file("id,dose,t,c\nA,50,1,100\nA,,2,200\nB,20,1,40\nB,20,2,80\n")
    data = gd.read_many(path, label="id", constants=["dose"], sigma=0.1)
    assert [each.select([0]).constants for each in data] == [{"dose": 50}, {"dose": 20}]
    result = gd.fit(lambda t, dose, rate: dose * rate * t, data, {"rate": 1})
    assert result.values["rate"] == pytest.approx(2) and result.values["dose"].tolist() == [50, 20]
    with pytest.raises(gd.InputError, match="the constant 't' has both 1 and 2 for 'A'"):
        gd.read_many(path, x="t", y="c", label="id", constants={"T": 2})


@pytest.mark.parametrize(
    ("cells", "title"),
    [
        (["0:00:30", "1:30:00", "25:00:00"], "t"),
        (["00:00:30.0", "01:30:00.0", "1.01:00:00"], "t"),
        (["0 days 00:00:30", "0 days 01:30:00", "1 days 01:00:00"], "t"),
        (["30 s", "1 h 30 min", "1d 1h"], "t"),
        (["PT30S", "PT1H30M", "P1DT1H"], "t"),
        (["0:30", "90:00", "1500:00"], "t (mm:ss)"),
    ],
)
def test_durations_are_seconds(file, cells, title):
    assert gd.read(file(f"{title},y\n" + rows(cells, Y[:3])), x="t").x.tolist() == [30, 5400, 90000]


@pytest.mark.parametrize(
    ("cells", "message"), [(["1:30", "1:45"], "hours and minutes, or"), (["23:59:00", "00:01:00"], "passes midnight")]
)
def test_unclear_times(file, cells, message):
    with pytest.raises(gd.InputError, match=message):
        gd.read(file("t,y\n" + rows(cells, Y[:2])))


PREAMBLES = {
    "a count": "5\n{}",
    "a count and a wavelength": "5\n1.5406\n{}",
    "as wide as the data": "Run 3\n7 0\ncorrected\n{}",
    "settings under comments": "#channels\n5 5\n#ns\n0.016 0.016\n#counts\n{}",
    "another table": "0 0 1 4\n0 2 0 0\n3 (F12.5,E16.6)\n{}",
}


@pytest.mark.parametrize("preamble", PREAMBLES)
def test_advice_to_skip_gives_a_number_that_works(file, preamble):
    path = file(PREAMBLES[preamble].format(rows(T, Y, separator=" ")))
    with pytest.raises(gd.InputError, match=r"skip=\d+") as caught:
        gd.read(path)
    skip = int(str(caught.value).split("skip=")[1].split()[0])
    assert curve(gd.read(path, skip=skip)) == (T, Y)


def test_y_alone(file):
    assert curve(gd.read(file("counts\n" + rows(Y)), x=None, y="counts")) == ([0, 1, 2, 3, 4], Y)
    with pytest.raises(gd.InputError, match="x=None"):
        gd.read(file(rows(Y)))


def test_a_log_with_events_settings_at_the_side_and_padding(file):
    log = file("stamp,note,T,C\n1,,2.5,0.5\n2,,3.5,0.75\n3,lid opened\n4,,4.5,1.25\n5,,5.5,1.5\n")
    assert curve(gd.read(log, "T", "C", missing="nan")) == ([2.5, 3.5, 4.5, 5.5], [0.5, 0.75, 1.25, 1.5])
    with pytest.raises(gd.InputError, match=r"line 4: .*missing='nan'"):
        gd.read(log, "T", "C")
    side = file(rows(["Points", "Source"], [5, "CH1"], [], T, Y))
    assert (curve(gd.read(side, 3, 4)), curve(gd.read(side, 3, 4, skip=2))) == ((T, Y), (T[2:], Y[2:]))
    assert curve(gd.read(file("Device 7" + "\0" * 60 + "\n" + rows(T, Y)))) == (T, Y)


@pytest.mark.parametrize(
    "header", ["# # t (ms)    y ()", "#L t  y", "# Columns: t y", "% t / ms   y / V", "#t [ms] y [a. u.]", "t y\nms V"]
)
def test_names_over_columns_of_spaces(file, header):
    assert curve(gd.read(file(header + "\n" + rows(T, Y, separator=" ")), "t", "y")) == (T, Y)


def test_a_long_header_of_settings_does_not_outweigh_a_short_curve(file):
    settings = "".join(f"Setting {chr(65 + n % 26)}{n},{n},{n}\n" for n in range(18))
    assert curve(gd.read(file(settings + "x,y\n" + rows(T[:3], Y[:3])))) == (T[:3], Y[:3])


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed_text(file, module, monkeypatch):
    packed = module.compress(rows(T, Y).encode())
    assert curve(gd.read(file(packed))) == (T, Y)
    with pytest.raises(gd.InputError, match="cut short or damaged"):
        gd.read(file(packed[:-9]))
    monkeypatch.setattr(text, "LARGEST_FILE", 20)
    with pytest.raises(gd.InputError, match="unpacks to more than"):
        gd.read(file(packed))


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (b"%PDF-1.7\n1 0 obj\n", "a PDF document"),
        (b"\x89PNG\r\n\x1a\n", "a PNG image"),
        (gzip.compress(b"SIMPLE  =    T"), "a FITS file"),
        (np.random.default_rng(0).normal(size=300).tobytes(), "a binary file"),
        (np.arange(300.0).tobytes(), "a binary file"),
        (np.arange(300, dtype="<i2").tobytes(), "a binary file"),
    ],
    ids=range(6),
)
def test_other_binary_files_are_named(file, content, kind):
    with pytest.raises(gd.InputError, match=f"is {kind}"):
        gd.read(file(content))


def test_a_row_of_totals_is_no_curve_and_a_slip_in_a_label_is_pointed_out(file):
    long = "run,t,y\nred,1,2.5\nred,2,3.5\nblue,1,4.5\n"
    assert list(curves(gd.read_many(file(long + "Total,4,10.5\n"), label=0))) == ["red", "blue"]
    with pytest.warns(gd.FitWarning, match="'red' and 'Red' make two datasets"):
        gd.read_many(file(long + "Red,3,4.5\n"), label=0)


def test_points_that_may_separate_thousands(file):
    with pytest.raises(gd.InputError, match="may be a fraction or a number of thousands"):
        gd.read(file("1\t20\n2\t3.500\n3\t41\n"))


def test_names_given_once_hold_for_later_scans(file):
    path = file("# t y\n" + rows(T, Y, separator=" ") + "# second scan\n" + rows(T, T, separator=" "))
    assert [curve(each) for each in gd.read_many(path, "t", "y")] == [(T, Y), (T, T)]


def test_times_without_readings_and_microsofts_nan(file):
    path = file("t,a,b\n0:00:01,1.5,2\n0:00:02,,\n0:00:03,,\n0:00:04,2.5,3\n0:00:05,3.5,4\n")
    assert curves(gd.read_many(path))["a"] == ([1, 4, 5], [1.5, 2.5, 3.5])
    y = gd.read(file("1 -1.#IND\n2 -nan(ind)\n3 -1.#INF00\n4 2.5\n")).y
    np.testing.assert_array_equal(y, [np.nan, np.nan, -np.inf, 2.5])


def test_settings_above_the_data_are_not_its_names(file):
    assert gd.read(file("POINTS\t5\nDATA\n" + rows(T, Y, separator="\t"))).origin.x == ("column 0",)
    settings = "Label,oak,elm,ash\nKind,decay,decay,decay\nAxis,t,t,t\nRepeats,1,1,1\n\n"
    assert list(curves(gd.read_many(file(settings + rows(T, *SIGNALS))))) == ["oak", "elm", "ash"]
    assert curve(gd.read(file("t,a,b,c\nWavelength,410,425,430\n" + rows(T, *SIGNALS)))) == (T, SIGNALS[0])
    with pytest.raises(gd.InputError, match="looks like row numbers"):
        gd.read(file(pd.DataFrame(np.c_[T, Y]).to_csv()))
