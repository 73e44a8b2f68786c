"""Write the interrupted run that the tests resume, to show that old checkpoints still load.

Run it once for each new checkpoint format, and keep the earlier formats' folders as they are.
"""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

from torchpgextra.app.run.checkpoints import FORMAT

# Whole numbers, not standardised, so that every machine reads exactly the same data.
COMMAND = "recipe=lasso data.path=site*.csv data.target=y data.standardize=false penalty.l2=0.1"

folder = Path(__file__).parents[1] / "tests" / "fixtures" / f"app_checkpoint_v{FORMAT}"
folder.mkdir(parents=True)
random = np.random.default_rng(0)
for site in range(3):
    features = random.integers(0, 10, (8, 3)) + 3 * site
    rows = np.column_stack([features, features @ [2, -1, 0] + random.integers(0, 4, 8)])
    np.savetxt(folder / f"site{site}.csv", rows, "%d", ",", header="a,b,c,y", comments="")
(folder / "command.txt").write_text(COMMAND + "\n")

application = [sys.executable, "-m", "torchpgextra", *COMMAND.split()]
stopped = subprocess.run(
    [*application, "max_iter=12", "output=whole"], cwd=folder, capture_output=True, text=True
)
assert stopped.returncode == 3, f"the run was meant to stop at max_iter:\n{stopped.stderr}"
(folder / "out" / "checkpoints").mkdir(parents=True)
shutil.move(max(folder.glob("whole/checkpoints/*.pt")), folder / "out" / "checkpoints")
shutil.rmtree(folder / "whole")
print(f"Wrote {folder}")
