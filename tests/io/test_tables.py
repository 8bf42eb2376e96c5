import numpy as np
import openpyxl
import pytest
from hypothesis import given, strategies as st

import evodyn as ed
from evodyn._io.parameters import read_parameters

KNOWN = ["lam", "theta", "K", "k", "cost_host"]
CLEAN = {"lam": [3, 1.2], "theta": [1, 0.1]}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def read(content, name="patches.csv", encoding="utf-8"):
        (folder / name).write_bytes(content.encode(encoding))
        return read_parameters(folder / name, KNOWN)

    return read


def values(table):
    return {name: column.tolist() for name, column in table.columns.items()}


@pytest.mark.parametrize(
    "content",
    [
        "lam,theta\n3,1\n1.2,0.1",
        "lam;theta\r\n3;1\r\n1,2;0,1\r\n",
        "sep=;\nlam;theta\n3;1\n1,2;0,1\n",
        'lam,theta\n"3,0",1\n"1,2","0,1"\n',
        " LAM \tTheta\n3\t1\n1.2\t1e-1\n",
        "Field data, lam\n\nlam,theta,,\n,,,\n3,1,,\n\n1.2,.1,,\n\n",
        '"","lam","theta"\n"1",3,1\n"2",1.2,0.1\n',
        '"lam" "theta"\n"1" 3 1\n"2" 1.2 0.1\n',
        "lam\ttheta\n1\t3\t1\n2\t1.2\t0.1\n",
        "# by hand\nlam   theta\n3     1\n1.2   0.1\n",
    ],
)
def test_ordinary_forms(read, content):
    table = read(content)
    assert (values(table), table.labels, table.notes) == (CLEAN, (), [])


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
def test_encodings_labels_and_unused_columns(read, encoding):
    table = read("site;lam;theta;thtea\nprés;3;1;9\n007;1,2;0,1;9\n", encoding=encoding)
    assert (values(table), table.labels) == (CLEAN, ("prés", "007"))
    assert "('thtea') is not used. Did you mean 'theta'?" in table.notes[-1]


def test_case_is_ignored_only_where_it_is_unambiguous(read):
    assert values(read("K,k,Cost Host\n100,2,3\n")) == {"K": 100, "k": 2, "cost_host": 3}


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("lam,theta\n3,\n1,2\n", "row 2, column 2 (theta): the value is missing"),
        ("lam,theta\n3,1\n\nNA,2\n", "row 4, column 1 (lam): the value is missing"),
        ("lam,theta\n3,1\n1.2,10%\n", "row 3, column 2 (theta): '10%' is not a number"),
        ("lam,theta\n1,5,1\n2,5,1\n", "row 2, column 3: a value with no header"),
        ('lam,K\n3,"1,234"\n', "column 2 (K): '1,234' may have a decimal mark or a thousands"),
        ("lam;K\n1,5;1.234\n", "'1.234' is ambiguous"),
        ("site,lam\noak,3\nTotal,3\n", "row 3, column 1: 'Total' marks a summary"),
        ("lam,Lam\n1,2\n", "is lam again"),
        ("a,b\n1,2\n", "no header row"),
        ("lam,theta\n", "no rows below"),
        ("", "no header row"),
    ],
)
def test_what_is_unclear_is_refused_with_its_place(read, content, said):
    with pytest.raises(ed.InputError, match=r"patches\.csv") as caught:
        read(content)
    assert said in str(caught.value)


def test_xlsx(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["My patches"],
        [],
        ["patch", "Lam", "theta"],
        ["oak", 3, 1],
        [],
        ["ash", "1.2", 0.1],
    ]:
        book.active.append(row)
    book.save(tmp_path / "patches.xlsx")
    table = read_parameters(tmp_path / "patches.xlsx", KNOWN)
    assert (values(table), table.labels) == (CLEAN, ("oak", "ash"))
    book.copy_worksheet(book.active)
    book.save(tmp_path / "patches.xlsx")
    with pytest.raises(ed.InputError, match="each of the sheets"):
        read_parameters(tmp_path / "patches.xlsx", KNOWN)


def test_toml_and_json(read):
    assert (
        values(read("[params]\r\nLam = [3, 1.2]\r\ntheta = [1, 0.1]", "p.toml", "utf-16")) == CLEAN
    )
    assert values(read('{"lam": [3, 1.2], "theta": [1, 0.1]}', "p.json", "utf-8-sig")) == CLEAN
    assert values(read('{"k": "inf"}', "p.json")) == {"k": np.inf}
    for name, content, said in [
        ("p.toml", "k = 1\nlamb = 3", "line 2: Unknown parameter 'lamb'. Did you mean 'lam'"),
        ("p.toml", "lam = 1,2", "line 1"),
        ("p.toml", "lam = true", "must be a number"),
        ("p.json", '{"lam": 1, "lam": 2}', "given twice"),
    ]:
        with pytest.raises(ed.InputError, match=said):
            read(content, name)


def test_size_limit(read, monkeypatch):
    monkeypatch.setattr("evodyn._io.text.MAX_BYTES", 10)
    with pytest.raises(ed.InputError, match="larger than the limit"):
        read("lam,theta\n3,1\n")


@given(
    rows=st.lists(st.tuples(*[st.floats(allow_nan=False)] * 2), min_size=2, max_size=5),
    form=st.sampled_from([(",", "."), ("\t", "."), (";", ","), (" ", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Patches in 2024\n\n"]),
)
def test_any_numbers_in_any_form_come_back_exactly(read, rows, form, encoding, ending, title):
    lines = [("lam", "theta"), *[[repr(v).replace(".", form[1]) for v in row] for row in rows]]
    content = (title + "\n".join(map(form[0].join, lines))).replace("\n", ending)
    assert list(zip(*values(read(content, encoding=encoding)).values(), strict=True)) == rows


@given(st.text('lamthe,;\t"\n .-019e\x00é', max_size=40))
def test_any_text_gives_numbers_or_a_message(read, text):
    try:
        table = read("lam,theta\n" + text)
    except ed.InputError as error:
        assert "patches.csv" in str(error)
    else:
        assert all(not np.isnan(column).any() for column in table.columns.values())
