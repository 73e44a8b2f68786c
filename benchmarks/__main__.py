"""Run benchmarks, each in a fresh process, and write their tables into the manual."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from .tables import CACHE_VARIABLE, DOCS, progress

PAGES = DOCS / "benchmarks.md", DOCS / "convex-benchmarks.md"
TABLES = (
    "machine",
    "rounds",
    "federated",
    "wall_time",
    "gloo",
    "scaling",
    "sweep",
    "accuracy",
    "training",
    "million",
    "fine_tuning",
    "speed",
    "membership",
    "rows",
)
AS_ROOT = ("links", "link_training")  # they make network namespaces, so they run only by name
PICTURES = ("poisson_picture",)
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def with_block(page: str, name: str, markdown: str) -> str:
    """The page with `markdown` between the benchmark's markers."""
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, _, rest = page.partition(opening)
    _, found, after = rest.partition(closing)
    if not found:
        raise ValueError(f"The page has no place for {name}. Add {opening} and then {closing}.")
    return f"{before}{opening}\n\n{markdown.strip()}\n\n{closing}{after}"


def page_of(name: str) -> Path:
    return next((page for page in PAGES if f"<!-- {name} -->" in page.read_text("utf-8")), PAGES[0])


def run(name: str, cache: str, page: Path) -> bool:
    """Whether the benchmark finished. One that did not leaves the page as it was."""
    progress(f"{name}: running")
    start = time.perf_counter()
    result = subprocess.run(
        [sys.executable, "-m", f"benchmarks.{name}"],
        cwd=DOCS.parent,
        env={CACHE_VARIABLE: cache, **os.environ, **ONE_THREAD, "PYTHONIOENCODING": "utf-8"},
        stdout=subprocess.PIPE,
        encoding="utf-8",
    )
    print(result.stdout, flush=True)
    finished = result.returncode == 0
    if finished and name not in PICTURES:
        page.write_text(with_block(page.read_text("utf-8"), name, result.stdout), "utf-8")
    progress(f"{name}: {'done' if finished else 'failed'} in {time.perf_counter() - start:.0f} s")
    return finished


def main() -> None:
    known = TABLES + PICTURES + AS_ROOT
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"{', '.join(known)}; or all")
    names = parser.parse_args().names or TABLES + PICTURES
    if unknown := [name for name in names if name not in known]:
        parser.error(f"there is no benchmark {unknown[0]!r}. Choose from {', '.join(known)}.")
    with tempfile.TemporaryDirectory() as cache:
        failed = [name for name in names if not run(name, cache, page_of(name))]
    if failed:
        sys.exit(f"Failed, with their tables left as they were: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
