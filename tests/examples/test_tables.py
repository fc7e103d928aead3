"""The text example's CSV files, as spreadsheets and people save them."""

import csv
import unicodedata
from pathlib import Path

import pytest
from spreadsheets import write_csv
from text.tables import read_lines, read_rows

TEXT = 'text,label\nun café,food\n"one, ""two""; three",number\n'
ROWS = [("un café", "food"), ('one, "two"; three', "number")]


def read(content, **options):
    Path("rows.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_rows(Path("rows.csv"), **options)


def separated_by(separator):
    return TEXT.replace(",", separator).replace(f"one{separator}", "one,")


SAME = {
    "plain": TEXT,
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{name: separated_by(mark) for name, mark in {"semicolon": ";", "tab": "\t"}.items()},
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "decomposed": unicodedata.normalize("NFD", TEXT),
    "case": TEXT.replace("food", "Food").replace("text,label", "Text,LABEL"),
    "typed labels": TEXT.replace("food", "ｆｏｏｄ").replace("number", "number."),
    "spaces": TEXT.replace(",food", " , food\xa0").replace(",label", ', "label"'),
    "empty rows": TEXT.replace("\n", "\n\n,\n"),
    "empty columns": TEXT.replace("\n", ",,\n"),
    "title": "sep=;\nMy questions;\n" + separated_by(";"),
    "other columns": 'id,label,text\n1,food,un café\n2,number,"one, ""two""; three"',
    "joined files": TEXT.replace("food\n", "food\n\ufefftext,label\n"),
}


@pytest.mark.parametrize("name", SAME)
def test_saved_differently_read_the_same(name):
    assert [row[1:3] for row in read(SAME[name])] == ROWS


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_a_named_encoding_serves_only_files_that_are_not_unicode(encoding):
    assert [row[1:3] for row in read(TEXT.encode(encoding), encoding="cp1252")] == ROWS


def test_a_whole_number_is_one_class_with_or_without_decimals():
    labels = ["1", "1.0", "1,00", "10", "1.1", "1.10", "1,000"]
    rows = read("text;label\n" + "".join(f"why;{label}\n" for label in labels))
    assert [row.label for row in rows] == ["1"] * 3 + labels[3:]


def test_the_word_total_may_be_a_text_or_a_class():
    assert len(read(TEXT + "total,number\nall in all,total\nsummed up,total")) == 5


def test_lines_are_those_of_the_file():
    rows = read(
        'Title\nq,kind\n\n"two\nlines",NA\nnull,None\n', text_column="Q", label_column="kind"
    )
    assert rows == [(4, "two lines", "na", "NA"), (6, "null", "none", "None")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.encode("cp1252"), "line 2 is not in utf-8.* --encoding cp1252"),
        (b"PK\x03\x04", "this is a workbook"),
        ("", "no line names .* it is empty"),
        ("question,type\nwhy,reason", "no line names .* 'question,type'.* --text-column"),
        ("text,label\n,\n", "there are no rows"),
        ("text,label,label\na,b,c", "line 1 has two columns 'label'"),
        (TEXT + "one, two,number", "line 4 has more cells"),
        (TEXT + "why", "line 4 has no label"),
        (TEXT + "why,#N/A", "line 4 has the spreadsheet error #N/A"),
        (TEXT + "why,NaN", "line 4 has NaN as its label"),
        (TEXT + "Total,2", "line 4 looks like a row of totals"),
        (TEXT + "2,Total", "line 4 looks like a row of totals"),
        (TEXT + "Subtotal:,2\nwhy,food\nGrand total,2", "line 4 looks like a row of totals"),
        ("text,label\nyes,1\nno,0\nTotal,1", "line 4 looks like a row of totals"),
        (TEXT + " ,food", "line 4 has no text"),
        (TEXT + '"why,reason\nwho,person\n', "line 4 cannot be read .* double quotes"),
    ],
)
def test_faults_are_named(content, message):
    with pytest.raises(ValueError, match=f"rows.csv: {message}"):
        read(content)


def test_texts_without_labels():
    rows = read('text\na, b\n"c; d"', label_column=None)
    assert [row.text for row in rows] == ["a, b", "c; d"]
    assert read('id;Text\n1;a, b\n\n2;"c"', label_column=None) == [
        (2, "a, b", "", ""),
        (4, "c", "", ""),
    ]
    with pytest.raises(ValueError, match="no line names the column 'text'.* --lines"):
        read('why, "though\r\n\r\nwho\r\n'.encode("utf-16"), label_column=None)
    assert [row[:2] for row in read_lines(Path("rows.csv"))] == [(1, 'why, "though'), (3, "who")]


def test_a_written_cell_stays_text():
    converted = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "＝1", "007", "1e5", "1/2", "1" * 20]
    plain = ["un café", 'a, "b"; =c', "12", "-1", "0", "3 wishes", ""]
    write_csv(Path("out/rows.csv"), ["loss", "text"], [(-0.5, x) for x in converted + plain])
    content = Path("out/rows.csv").read_text("utf-8")
    assert content.startswith('\ufeff"loss","text"\n-0.5,"')
    cells = [text for _, text in csv.reader(content.splitlines()[1:])]
    assert cells == [f"'{x}" for x in converted] + plain
