"""One series of checkpoints per rank, and the newest iteration that all ranks hold.

A rank deletes a checkpoint only when every rank has saved two later ones. So wherever a crash
falls, and even if one file is then damaged, the ranks have an iteration in common.
"""

import io
import re
import secrets
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from ..._checks import differences
from ..common.atomic import write_atomically, writing
from ..common.errors import UserError
from ..common.settings import IMPLIED_SETTINGS
from ..common.world import World
from ..results.folder import Folder, holds_files, refusal
from .console import log, say

FORMAT = 2  # in format 1, the weights of an unpenalised fit were scaled but not whitened


class Checkpoints:
    """Every method but `write` is collective."""

    def __init__(self, folder: Folder, world: World, settings: dict[str, Any], data: str) -> None:
        self.output, self._world = folder.path, world
        self._place = folder.path / "checkpoints"
        self._header: dict[str, Any] = {
            "format": FORMAT,
            "run": world.gather([secrets.token_hex(8)])[0],
            "rank": world.rank,
            "ranks": world.ranks,
            "settings": settings,
            "data": data,
        }
        self.newest: int | None = None
        self._previous: int | None = None
        self._is_confirmed = True  # whether all ranks are known to hold the newest
        self._failure: UserError | None = None

    def resume(self, adopted: Sequence[str] = ()) -> dict[str, Any] | None:
        """The checkpoint of the newest common iteration; None if no work has been saved.

        The settings named in `adopted` need not match: the run goes on with the saved ones.
        """
        with self._world.sharing_errors():
            found, damaged = self._read_own(adopted)
        notes = self._world.gather([[list(found), damaged]])
        for name in [name for _, names in notes for name in names]:
            say(f"Ignoring {name}, which is damaged.")
        held = [{(iteration, run) for iteration, run in keys} for keys, _ in notes]
        if common := set.intersection(*held):
            self.newest, self._header["run"] = key = max(common)
            self._header["settings"] |= {name: found[key]["settings"][name] for name in adopted}
            return found[key]
        iterations = [sorted(iteration for iteration, _ in keys) for keys in held]
        if any(map(any, iterations)) or any(names for _, names in notes):
            holdings = "; ".join(
                f"rank {r} has {own or 'none'}" for r, own in enumerate(iterations)
            )
            raise UserError(
                f"The ranks hold no checkpoint of one run in common ({holdings}). Give each host "
                "the output folder and the --node-rank that it had, or add overwrite=true to "
                "start again.",
                shared=True,
            )
        return None

    def write(self, iteration: int, state: dict[str, Any]) -> None:
        """Save without a word to the other ranks. `confirm` raises a failure on all of them."""
        if iteration == self.newest:
            return
        content = io.BytesIO()
        torch.save({**self._header, "iteration": iteration, "state": state}, content)
        self._previous, self.newest, self._is_confirmed = self.newest, iteration, False
        try:
            with writing(self._place):
                self._place.mkdir(exist_ok=True)
                write_atomically(self._file(iteration), content.getvalue())
            log.info("Saved iteration %d.", iteration)
        except UserError as error:
            self._failure = error

    def confirm(self) -> None:
        """Once every rank has written the same iterations, delete all but the last two."""
        if self._is_confirmed:
            return
        with self._world.sharing_errors():
            if self._failure is not None:
                raise self._failure
        self._keep_only(self._previous, self.newest)
        self._is_confirmed = True

    def drop_older(self) -> None:
        self._keep_only(self.newest)

    def _keep_only(self, *iterations: int | None) -> None:
        kept = [self._file(iteration) for iteration in iterations if iteration is not None]
        with self._world.sharing_errors(), writing(self._place):
            for file in self._own_files():
                if file not in kept:
                    file.unlink()

    def _file(self, iteration: int) -> Path:
        return self._place / f"rank{self._world.rank}-{iteration:08d}.pt"

    def _own_files(self) -> list[Path]:
        """This rank's checkpoints, and what is left of those that it was killed while writing."""
        own = re.compile(rf"\.?rank{self._world.rank}-\d+\.pt(\.partial)?")
        return sorted(file for file in self._place.glob("*") if own.fullmatch(file.name))

    def _read_own(self, adopted: Sequence[str]) -> tuple[dict[tuple[int, str], Any], list[str]]:
        if not any(self._place.glob("rank*.pt")) and holds_files(self.output):
            raise refusal(self.output, "is not empty, and has no checkpoint to resume from")
        found, damaged = {}, []
        for file in self._own_files():
            if file.suffix != ".pt":
                continue
            if (saved := _read(file)) is None:
                damaged.append(str(file))
            else:
                self._check(saved, file, adopted)
                found[saved["iteration"], saved["run"]] = saved
        return found, damaged

    def _check(self, saved: dict[str, Any], file: Path, adopted: Sequence[str]) -> None:
        now, path = self._header, self.output
        if saved["format"] not in range(1, FORMAT + 1):
            raise UserError(
                f"{file} has format {saved['format']}, and this release reads up to {FORMAT}. "
                "Upgrade torchpgextra, or choose another folder with output=NAME."
            )
        if saved["ranks"] != now["ranks"]:
            raise refusal(path, f"holds a run of {saved['ranks']} ranks, not {now['ranks']}")
        if saved["rank"] != now["rank"]:
            raise refusal(path, f"holds rank {saved['rank']}'s state under the name {file.name}")
        # Any other setting that a release has added or removed is no difference.
        earlier = IMPLIED_SETTINGS | saved["settings"]
        names = [name for name in earlier if name in now["settings"] and name not in adopted]
        before, after = ({name: run[name] for name in names} for run in (earlier, now["settings"]))
        if changes := differences(before, after):
            raise refusal(path, f"holds a run with other settings ({changes} now)")
        if saved["data"] != now["data"]:
            raise refusal(path, "holds a run on other data, or on data split or scaled otherwise")


def _read(file: Path) -> dict[str, Any] | None:
    """The file's content, or None if it is cut short, altered or not a checkpoint."""
    try:
        content = io.BytesIO(file.read_bytes())
    except OSError as error:
        raise UserError(f"Cannot read {file}: {error.strerror}. Mend that to resume.") from None
    try:
        # torch.load does not look at the archive's checksums.
        if zipfile.ZipFile(content).testzip() is not None:
            return None
        content.seek(0)
        saved = torch.load(content, map_location="cpu", weights_only=True)
    except Exception:  # damage shows as almost any exception
        return None
    return saved if isinstance(saved, dict) and "format" in saved else None
