"""Write fitted models with their predictions, to show that old ones still score alike.

Run it once for each new format of model.json, and keep the earlier formats' folders as they are.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from torchpgextra.app.results.model import FORMAT

FITS = {
    "logistic": [
        "data.formula=died ~ arm * center(age)",
        "data.reference={arm:placebo}",
        "data.site_effects=true",
    ],
    "cox": ["data.target=died", "data.time=months", "data.features=[age,arm]"],
}

folder = Path(__file__).parents[1] / "tests" / "fixtures" / f"app_model_v{FORMAT}"
folder.mkdir()
random = np.random.default_rng(0)
rows = pd.DataFrame(
    {
        "centre": random.choice(["bath", "hull"], 200),
        "age": random.integers(30, 90, 200),
        "arm": random.choice(["drug", "placebo"], 200),
        "months": random.integers(1, 25, 200),
        "died": random.integers(0, 2, 200),
    }
)
rows.head(10).to_csv(folder / "new.csv", index=False)
with tempfile.TemporaryDirectory() as work:

    def run(*settings: str) -> None:
        subprocess.run([sys.executable, "-m", "torchpgextra", *settings], cwd=work, check=True)

    rows.to_csv(Path(work, "rows.csv"), index=False)
    shutil.copy(folder / "new.csv", work)
    for recipe, settings in FITS.items():
        data = "data.path=rows.csv", "data.site=centre"
        run(f"recipe={recipe}", *data, *settings, f"output={recipe}")
        run("recipe=score", f"model={recipe}/model.json", "data.path=new.csv", f"output={recipe}2")
        (folder / recipe).mkdir()
        shutil.copy(Path(work, recipe, "model.json"), folder / recipe)
        shutil.copy(Path(work, f"{recipe}2", "predictions.csv"), folder / recipe)
print(f"Wrote {folder}")
