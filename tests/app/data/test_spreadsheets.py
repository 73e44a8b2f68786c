"""What spreadsheets add to a table: rows of totals, and dates in place of other values."""

import datetime

import numpy as np
import pandas as pd
import pytest

from tests.helpers.data_files import csv_text, loaded, patients, refusal, save, workbook

FRAME = patients(30)[["ward", "age", "years", "level"]].rename(columns={"level": "y"})
NUMBERS = FRAME.drop(columns="ward")
ROWS = [list(FRAME), *FRAME.to_numpy().tolist()]
SUMS, MEANS = NUMBERS.sum().tolist(), NUMBERS.mean().tolist()
FEET = {
    "no label": [[None, *SUMS]],
    "another language": [["合計", *SUMS]],
    "a label that is a level": [["west", *SUMS]],
    "one column": [[None, None, None, SUMS[2]]],
    "rounded": [[None, *(round(total) for total in SUMS)]],
    "a sum among means": [[None, *MEANS[:2], SUMS[2]]],
    "means": [["Gemiddelde", *(round(mean, 4) for mean in MEANS)]],
    "more rows below": [["Totaal", *SUMS], [None, *MEANS], ["Source: ward 2", None, None, None]],
}


@pytest.mark.parametrize("foot", FEET)
@pytest.mark.parametrize("form", ["xlsx", "decimal commas"])
def test_totals_are_caught_by_their_arithmetic(tmp_path, foot, form):
    rows = ROWS + FEET[foot]
    content = workbook(data=rows) if form == "xlsx" else csv_text(rows, ";").replace(".", ",")
    assert " 32 holds the " in refusal(save(tmp_path, content), kind="real", missing="drop")


def test_totals_of_a_long_file_and_after_subtotals(tmp_path):
    long = pd.concat([NUMBERS] * 1000)
    path = save(tmp_path, pd.concat([long, long.sum().to_frame().T]).to_parquet(index=False))
    assert "row 30001 holds the sum" in refusal(path, kind="real")
    parts = [NUMBERS[:15], NUMBERS[:15].sum(), NUMBERS[15:], NUMBERS[15:].sum(), NUMBERS.sum()]
    path = save(tmp_path, pd.DataFrame(np.vstack(parts), columns=list(NUMBERS)))
    assert "line 34 holds the sum" in refusal(path, kind="real")


def test_ordinary_last_rows_are_not_totals(tmp_path):
    random = np.random.default_rng(0)
    frames = [
        pd.DataFrame(
            {
                "id": np.arange(1, rows + 1),
                "dose": 2.0 ** np.maximum(np.arange(rows) - 1, 0),  # each is the sum of those above
                "sign": random.choice([-1, 1], rows),
                "rare": random.poisson(0.2, rows),
                "y": random.poisson(2, rows),
            }
        )
        for rows in [*range(1, 13)] * 8
    ]
    dataset = loaded(save(tmp_path, *frames), kind="count")
    assert [site.rows for site in dataset.sites] == list(map(len, frames))


SIZES = ["0-4", "15-19", "20-24", "30-34"]
DATES = ["9-May", "Oct-14", "05. Sep", "01.Mär", "5/9/2024", "45421", datetime.date(2024, 5, 9)]


@pytest.mark.parametrize("declared", [None, "size"])
@pytest.mark.parametrize("date", DATES)
def test_a_range_that_became_a_date_is_no_level(tmp_path, date, declared):
    rows = [["size", "y"], *([size, i % 2] for i, size in enumerate([*SIZES, date]))]
    message = refusal(save(tmp_path, workbook(data=rows)), categorical=declared)
    assert ", row 6: " in message
    assert "A spreadsheet makes dates" in message
    assert "categorical" not in message


@pytest.mark.parametrize("values", ["TP53 2-Sep BRCA1", "2-Jan 4-Mar", "2.25 01.Mai 3.75"])
def test_other_values_that_became_dates(tmp_path, values):
    path = save(tmp_path, pd.DataFrame({"a": values.split(), "y": 1}))
    assert "in the column 'a' is a date" in refusal(path)


@pytest.mark.parametrize(
    ("values", "declared"),
    [
        ("Jan-20 Feb-20 Mar-20", None),
        ("May June July", None),
        ("1:20 1:40 negative", None),
        ("2024-01-31 2024-02-01 unknown", "a"),
    ],
)
def test_months_titres_and_declared_dates_are_levels(tmp_path, values, declared):
    path = save(tmp_path, pd.DataFrame({"a": values.split(), "y": [0, 1, 1]}))
    assert len(loaded(path, categorical=declared).terms) == 2
