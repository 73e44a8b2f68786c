"""Files as people save them give the clean file's numbers, or a message with the cause."""

import bz2
import csv
import datetime
import decimal
import gzip
import io
import random
import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
import scipy.sparse

from tests.helpers.data_files import by_term, csv_text, loaded, refusal, save, stacked, workbook

ROWS = [
    ["age", "city", "net income", "y"],
    [34, "Zürich", 1234.5, 1],
    [51, "Genève", 2345.25, 0],
    [47, "Bern, BE", -0.125, 1],
    [29, "Zürich", 15000.5, 0],
]
EXPECTED = {
    "age": [34, 51, 47, 29],
    "city=Genève": [0, 1, 0, 0],
    "city=Zürich": [1, 0, 0, 1],
    "net income": [1234.5, 2345.25, -0.125, 15000.5],
}
CLEAN = csv_text(ROWS)
TITLE = [["Export of 3 May, ward 2"], ["Outcome:", "y"], ["Rows:", 4], []]


def spelt(number_format, marks=",."):
    """`marks` stand for thousands and decimals."""
    table = str.maketrans(",.", marks)
    return [
        [format(c, number_format).translate(table) if type(c) is float else c for c in row]
        for row in ROWS
    ]


def parquet(columns):
    content = io.BytesIO()
    pyarrow.parquet.write_table(pa.table(columns), content)
    return content.getvalue()


FRAME = pd.DataFrame(ROWS[1:], columns=ROWS[0])
ENCODINGS = "utf-8-sig utf-16 utf-16-le utf-16-be utf-32 cp1252 mac_roman cp850"
SAVED = {encoding: CLEAN.encode(encoding) for encoding in ENCODINGS.split()} | {
    "clean": CLEAN,
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 2).rstrip(),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n  \n,,,\n,\n"),
    "title": csv_text(TITLE + ROWS),
    "padded title": csv_text([(row + [""] * 4)[:4] for row in TITLE] + ROWS, ";"),
    "tabs": csv_text(ROWS, "\t").encode("utf-16"),
    "bars": csv_text(ROWS, "|"),
    "sep line": "sep=:\n" + csv_text(ROWS, ":"),
    "all quoted": csv_text(ROWS, quoting=csv.QUOTE_ALL),
    "spaces": CLEAN.replace(",", ", ").replace(",  BE", ", BE").replace("\n", " \n"),
    "spare delimiter": CLEAN.replace("\n", ",\n"),
    "spare delimiter in the header": CLEAN.replace("\n", ",\n", 1),
    "spare delimiter in the rows": CLEAN.replace("\n", ",\n").replace(",y,", ",y"),
    "row names": FRAME.to_csv(),
    "reversed": csv_text([row[::-1] for row in ROWS]),
    "line break in a name": CLEAN.replace("net income", '"net\nincome"'),
    "line break in a value": CLEAN.replace("Bern, BE", "Bern,\nBE"),
    "decimal commas": csv_text(spelt("", ".,"), ";"),
    "quoted decimal commas": csv_text(spelt("", ".,")),
    "thousands commas": csv_text(spelt(",")),
    "thousands points": csv_text(spelt(",", ".,"), ";"),
    "thousands spaces": csv_text(spelt(",", "\u202f,"), ";"),
    "Swiss thousands": csv_text(spelt(",", "'."), ";"),
    "exponents": csv_text(spelt("E", ".,"), ";"),
    "minus sign": CLEAN.replace("-", "−"),
    "workbook": workbook(data=ROWS),
    "workbook with margins": workbook(data=TITLE + [[None, *row] for row in ROWS] + [[], [" "]]),
    "workbook of text": workbook(data=spelt("", ".,")),
    "workbook with a key": workbook(
        key=[["name", "meaning"], ["age", "years"], ["y", "ill"]], data=ROWS
    ),
    "Parquet": FRAME.astype({"city": "category"}).set_axis([7, 3, 5, 1]).to_parquet(),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_form_gives_the_clean_numbers(tmp_path, form):
    dataset = loaded(save(tmp_path, SAVED[form], suffix=".dat"))
    assert by_term(dataset) == EXPECTED
    assert stacked(dataset)[1].tolist() == [1, 0, 1, 0]


def test_all_forms_fit_together_as_sites(tmp_path):
    shouted = (
        CLEAN.replace("age", " AGE ").replace("net income", "Net_Income").replace("y\n", "Y\n")
    )
    dataset = loaded(save(tmp_path, shouted, *SAVED.values()))
    assert by_term(dataset) == {term: row * (len(SAVED) + 1) for term, row in EXPECTED.items()}


@pytest.mark.parametrize("seed", range(40))
def test_random_mixtures_of_habits_lose_no_digit(tmp_path, seed):
    pick = random.Random(seed).choice
    numbers = np.random.default_rng(seed).normal(size=(12, 3)) * [1, 1e-9, 1e7]
    mark = pick(".,")
    rows = [
        [*(repr(x).replace(".", mark) for x in row), i % 2]
        for i, row in enumerate(numbers.tolist())
    ]
    rows = [
        *pick([[], TITLE[:1], [[]]]),
        ["a", "b (°C)", "c", pick("yY")],
        *rows,
        *pick([[], [[]]]),
    ]
    step = pick([1, -1])
    text = csv_text(
        [r[::step] for r in rows], pick(",;\t|"), quoting=pick([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])
    )
    raw = text.replace("\n", pick(["\n", "\r\n", "\r"])).encode(pick(ENCODINGS.split()[:6]))
    assert by_term(loaded(save(tmp_path, raw))) == dict(
        zip(["a", "b (°C)", "c"], numbers.T.tolist(), strict=True)
    )


LEGACY = [
    ("cp1250", "Łódź", "Kraków"),
    ("cp1250", "Plzeň", "Brno"),
    ("cp1251", "Москва", "Казань"),
    ("cp1253", "Αθήνα", "Πάτρα"),
    ("cp1254", "Muğla", "Eskişehir"),
    ("cp932", "東京", "大阪"),
    ("gbk", "男", "女"),
    ("cp949", "서울", "부산"),
]


@pytest.mark.parametrize(("encoding", "first", "second"), LEGACY)
def test_a_code_page_is_told_from_the_other_sites_words(tmp_path, encoding, first, second):
    text = f"place,y\n{first},1\n{second},0\n{first},0\n{second},1\n"
    dataset = loaded(save(tmp_path, text.encode(encoding), text))
    assert dataset.terms == [f"place={max(first, second)}"]
    assert "site0.csv is not Unicode" in dataset.notes[0]


@pytest.mark.parametrize(("encoding", "first", "second"), LEGACY)
def test_a_named_code_page_leaves_unicode_sites_alone(tmp_path, encoding, first, second):
    text = f"place,y\n{first},1\n{second},0\n"
    dataset = loaded(save(tmp_path, text.encode(encoding), text + f"{first},0"), encoding=encoding)
    assert (dataset.terms, dataset.notes) == ([f"place={max(first, second)}"], [])


def test_a_code_page_is_told_from_the_targets_name(tmp_path):
    path = save(tmp_path, "вес,исход\n1,0\n2,1\n".encode("koi8_r"))
    assert loaded(path, target="Исход").terms == ["вес"]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("a;y\n1,234;0\n2;1\n", {}, [1.234, 2]),
        ("a,y\n1.234,0\n2,1\n", {}, [1.234, 2]),
        ("a;b;y\n1.234;0,5;0\n2;1;1\n", {}, [1234, 2]),
        ("a;b;y\n1.234;0.5;0\n2;1;1\n", {}, [1.234, 2]),
        ("a;y\n1.234;0\n2;1\n", {"decimal": "comma"}, [1234, 2]),
        ("a;y\n1.234;0\n2;1\n", {"decimal": "point"}, [1.234, 2]),
        ('a,y\n"1,234",0\n2,1\n', {"decimal": "point"}, [1234, 2]),
        ("a,y\n1.5,0\n2,1\n", {"decimal": "comma"}, [1.5, 2]),
        ("a,y\n.7,0\n+2.,1\n", {}, [0.7, 2]),
        ("a,y\nTRUE,0\nfalse,1\n", {}, [1, 0]),
        ("  a   y\n 1.5  0\n10 1\n", {"delimiter": "space"}, [1.5, 10]),
        ("a,y\nb,c\na,y\n3,0\n4,1\n", {"header": 3}, [3, 4]),
        (",a,y\n0,3,y\n1,4,n\n", {}, [3, 4]),
        ("0,a,y\n1,3,0\n1,4,1\n", {}, [3, 4]),
    ],
)
def test_numbers_and_headers_that_need_care(tmp_path, text, options, expected):
    assert by_term(loaded(save(tmp_path, text), **options))["a"] == expected


def test_a_file_without_names(tmp_path):
    path = save(tmp_path, "1.5,2,0\n3,4,1\n")
    assert "data.header=0" in refusal(path, kind="none", target=None)
    assert by_term(loaded(path, header=0, target="x3")) == {"x1": [1.5, 3], "x2": [2, 4]}


BAD = [
    ("a;y\n2;1\n1.234;0\n", ", line 3: '1.234' in the column 'a' is ambiguous. Set data.decimal"),
    ('a,y\n2,1\n"1,234",0\n', ", line 3: '1,234' in the column 'a' is ambiguous"),
    ("a;y\n1.5;0\n2.5;0\n2,5;1\n", ", line 4: '2,5' in the column 'a' is not a number"),
    ("Title\n\na,y\n1,0\n \n\n<5,1\n2,1\n", ", line 7: '<5' in the column 'a' is not a number"),
    ('b,a,y\n"x\ny",1,0\n\nz,2,1\nz,10²,1\n', ", line 6: '10²' in the column 'a' is not a number"),
    ("a,y\n1,0\n2,1\n\n3,4,1\n", ", line 5: expected 2 fields separated by ',', but found 3"),
    ("a,b,y\n1,1,0\n2,1\n3,1,1\n", ", line 3: expected 3 fields"),
    ("a,y\n1,5,0\n2,5,1\n", ", line 2: expected 2 fields"),
    ('a,y,b\n1,0,x\n2,1,"x\n3,0,x\n4,1,x\n', ", line 3: a quote"),
    (
        "a,y\n1.5,0\n(2.5),1\n",
        ", line 3: '(2.5)' in the column 'a' is not a number, unlike 1 other value. If it is neg",
    ),
    (
        "a,y\nkg,\n1,0\n2,1\n",
        ", line 2: 'kg' in the column 'a' is not a number, unlike 2 other values. If this row",
    ),
    ("a,y\n1,0\n1e999,1\n", ", line 3: 'a' is infinite"),
    ("a,y\n2024-01-31,0\n2024-02-01,1\n", ", line 2: '2024-01-31' in the column 'a' is a date"),
    ("a,y\n12%,0\n15%,1\n", ", line 2: '12%' in the column 'a' is a number with a unit"),
    ("b,a,y\nx,1,0\nz,2,1\nTotal,3,1\n", ", line 4 starts with 'Total'"),
    ("a,,y\n1,,0\n2,7,1\n", ", line 3: column 2 has a value but no name"),
    ("a,A ,y\n1,2,0\n2,3,1\n", ": 2 columns have the name"),
    ("a,yy\n1,0\n", " has no column 'y'. Did you mean 'yy'?"),
    ("a,y\n", " has no rows of data"),
    ("a,y", " has no rows of data"),
    (" \n", " is empty"),
    ("a,y\né,0\nü,1\n".encode() + b"\xe9,1\n", ", line 4: the byte 0xE9 is not valid utf-8"),
    ("a,y\n1,0\n".encode("utf-16")[:-1], ", line 2: the byte"),
    (bytes(range(1, 128)), " is not a CSV"),
    (b"\xd0\xcf\x11\xe0" + bytes(50), " is an old .xls workbook"),
    (workbook(data=ROWS)[:-50], " is damaged"),
    (FRAME.to_parquet()[:-9], " is damaged"),
    (workbook(data=[]), " is empty"),
    (workbook(data=[[], ["a", "y"], [1, 0], [], ["x", 1]]), ", row 5: 'x' in the column 'a'"),
    (workbook(data=[["a", "y"], [datetime.date(2024, 1, 2), 0]]), ", row 2: '2024-01-02 00:00:00'"),
    (workbook(may=ROWS, june=ROWS), ": the data could be on any of the sheets 'may', 'june'"),
    (parquet({"a": [[1], [2]], "y": [0, 1]}), ": the column 'a' holds list"),
    (
        parquet({"a": [1.0, float("nan"), None], "y": [0, 1, 1]}),
        ": 2 missing values in 2 of 3 rows",
    ),
    ("1 1:1\n\n# note\n-1 2:x\n1 1:1\n", ", line 4: expected a label"),
    ("1 1:1\n-1 3:1 2:1\n", ", line 2: expected a label"),
    ("1 1:1\n\n-1 2:inf\n", ", line 3: a value is infinite"),
    ("1 1:1\n-1 2:nan\n", ": 1 missing value in 1 of 2 rows, the first on line 2"),
    ("1 1:1\n-1 2000001:1\n", ", line 2: an index is above the limit of 2,000,000"),
    ("1 1:1\n-1 99999999999999999999:1\n", ", line 2: "),
]


@pytest.mark.parametrize(("content", "message"), BAD, ids=[message for _, message in BAD])
def test_a_bad_file_is_named_with_its_line_and_cause(tmp_path, content, message):
    assert f"site0.csv{message}" in refusal(save(tmp_path, content))


@pytest.mark.parametrize("sheet", ["June", 2])
def test_a_sheet_can_be_chosen(tmp_path, sheet):
    path = save(tmp_path, workbook(may=ROWS[:3], june=ROWS), suffix=".xlsx")
    assert by_term(loaded(path, sheet=sheet)) == EXPECTED
    assert "no sheet 'july', only 'may', 'june'" in refusal(path, sheet="july")


def test_parquet_types_agree_with_text(tmp_path):
    columns = {
        "a": [decimal.Decimal("0.1"), decimal.Decimal("2.3")],
        "b": [True, False],
        "c": pa.array([1, 2], pa.uint8()),
        "y": [True, False],
    }
    path = save(tmp_path, parquet(columns), "a,b,c,y\n0.1,1,1.0,TRUE\n2.3,0,2.0,FALSE\n")
    dataset = loaded(path, categorical="c")
    assert by_term(dataset) == {"a": [0.1, 2.3] * 2, "b": [1, 0] * 2, "c=2": [0, 1] * 2}
    assert stacked(dataset)[1].tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize(("suffix", "compress"), [(".gz", gzip.compress), (".bz2", bz2.compress)])
def test_compressed_files(tmp_path, suffix, compress):
    assert by_term(loaded(save(tmp_path, compress(CLEAN.encode()), suffix=suffix))) == EXPECTED


def test_libsvm_sites_stay_sparse_unscaled_and_aligned(tmp_path):
    path = save(tmp_path, "+1 2:0.5 4:2\r-1\r".encode("utf-16"), "# note\n-1 1:3\n", suffix=".txt")
    dataset = loaded(path, target=None, standardize="auto")
    assert all(scipy.sparse.issparse(shard.features) for shard in dataset.shards)
    assert by_term(dataset) == {"x1": [0, 0, 3], "x2": [0.5, 0, 0], "x3": [0] * 3, "x4": [2, 0, 0]}
    assert (dataset.classes, stacked(dataset)[1].tolist()) == (["-1", "1"], [1, 0, 0])


def test_libsvm_indices_may_start_at_zero_at_one_site_only(tmp_path):
    assert by_term(loaded(save(tmp_path, "1 0:2\n", "0 1:3\n"))) == {"x0": [2, 0], "x1": [0, 3]}
