"""Opens the states and pickles of format version 1, which hold that release's internal names."""

import sys
from types import ModuleType
from typing import Any

# Where each class in a pickle was, and its public name. None marks an internal class, which opens
# as a bag of attributes.
OLD_NAMES = {
    "_pgextra_ls.PGExtraLS": "PGExtraLS",
    "_pgextra.PGExtra": "PGExtra",
    "_info.Info": "Info",
    "_core.plain.Settings": None,
    "_guards.Group": None,
    "_linesearch.Linesearch": None,
    "_lockstep.Lockstep": None,
    "_placement.Placement": None,
    "_proxes.Registry": None,
}


class _Attributes(dict[str, Any]):
    """Takes the attributes of a pickled object, or the items of a pickled dictionary."""


def register_old_names(package: ModuleType) -> None:
    """Let pickle find the classes where they were."""
    for path, name in OLD_NAMES.items():
        *modules, old_name = path.split(".")
        module = package
        for part in modules:
            full_name = f"{module.__name__}.{part}"
            module = sys.modules.setdefault(full_name, ModuleType(full_name))
        setattr(module, old_name, getattr(package, name) if name else _Attributes)


def upgraded_pickle(old: dict[str, Any]) -> dict[str, Any]:
    """The optimiser's attributes, as `__getstate__` now gives them."""
    old = dict(old)
    if "_lr" in old:
        arguments = {"lr": old.pop("_lr"), "start": old.pop("_start")}
    else:
        settings, acceleration = old.pop("_settings"), old.pop("_acceleration")
        arguments = vars(settings.rule) | {
            "linesearch": settings.linesearch,
            "beta": settings.beta or "auto",
            "full_batch": old.pop("_full_batch"),
            "acceleration": "auto" if acceleration is None else acceleration,
            "lambda_min": old.pop("_lambda_min"),
            "tau0": settings.tau0,
        }
    for unused in ("_engine", "_built_for", "_lockstep", "_setup", "_is_proven", "state"):
        del old[unused]
    placement = old.pop("_placement")
    return {
        "arguments": arguments,
        "placement": (placement.topology, placement.agents, placement.timeout),
        "module": old.pop("_module"),
        "defaults": old.pop("defaults"),
        "param_groups": old.pop("param_groups"),
        "registered_proxes": old.pop("_registry")._hooks,
        "dual0": old.pop("_dual0"),
        "saved": old.pop("saved"),
        "attributes": old,
    }


def upgraded_scalars(old: dict[str, Any]) -> dict[str, Any]:
    """Records were saved by field name, in the order that they are saved in now."""
    return old | {"record": _values(old["record"]), "traffic": _values(old["traffic"])}


def _values(record: Any) -> Any:
    return list(map(_values, record.values())) if isinstance(record, dict) else record
