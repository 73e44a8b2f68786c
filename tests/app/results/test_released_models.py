"""A model.json of each released format scores as it did in that release."""

from pathlib import Path

import pandas as pd
import pytest

from torchpgextra.app import results

FIXTURE = Path(__file__).parents[2] / "fixtures" / "app_model_v1"


@pytest.mark.parametrize("recipe", ["logistic", "poisson", "softmax", "mlp"])
def test_a_model_of_format_1_gives_the_predictions_that_it_gave(recipe, tmp_path, monkeypatch):
    monkeypatch.chdir(FIXTURE)
    results.score(Path(recipe, "model.json"), {"path": "new.csv"}, tmp_path)
    expected = pd.read_csv(Path(recipe, "predictions.csv"))
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "predictions.csv"), expected, rtol=1e-12)
