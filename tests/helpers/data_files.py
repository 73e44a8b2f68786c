"""Small files, and ways to load them, for the tests of reading and reporting."""

import csv
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.sparse

from torchpgextra.app.common.errors import UserError
from torchpgextra.app.common.world import World
from torchpgextra.app.data import load


def csv_text(rows, delimiter=",", **dialect):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n", **dialect).writerows(rows)
    return text.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def save(folder, *contents, suffix=".csv"):
    """Write site0, site1, ... and return a glob that matches them."""
    for index, content in enumerate(contents):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False)
        raw = content.encode() if isinstance(content, str) else content
        (folder / f"site{index}{suffix}").write_bytes(raw)
    return str(folder / f"site*{suffix}")


def loaded(path, kind="binary", agents=None, world=None, **options):
    """By default the target is y, and the features stay as they are."""
    options = {"path": path, "target": "y", "standardize": False} | options
    return load(options, kind, world or World(), agents, seed=0)


def refusal(path, **options):
    with pytest.raises(UserError) as caught:
        loaded(path, **options)
    assert caught.value.shared
    return str(caught.value)


def stacked(dataset):
    """All rows' features, dense, and their targets."""
    parts = [shard.features for shard in dataset.shards]
    features = np.vstack([p.toarray() if scipy.sparse.issparse(p) else p for p in parts])
    return features, np.concatenate([shard.target for shard in dataset.shards])


def by_term(dataset):
    return dict(zip(dataset.terms, stacked(dataset)[0].T.tolist(), strict=True))


def patients(rows, seed=0, wards=("east", "north", "west")):
    """A table with numbers of unlike sizes, a text column, and a target for each recipe."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": random.integers(20, 90, rows) + 5 * seed,
            "dose": random.gamma(2, 1e-3, rows),
            "ward": random.choice(wards, rows),
            "years": random.uniform(0.5, 4, rows),
        }
    )
    risk = 0.03 * (frame.age - 60) + 300 * frame.dose - 0.8 * (frame.ward == "west")
    return frame.assign(
        y=np.where(random.logistic(size=rows) < risk, "yes", "no"),
        visits=random.poisson(frame.years * np.exp(risk / 2)),
        level=100 + 10 * risk + random.normal(size=rows),
        grade=np.digitize(risk + random.logistic(size=rows), [-0.5, 1]) + 1,
    )
