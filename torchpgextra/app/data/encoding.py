"""From tables to shards, one for each: clean the rows, agree on terms, and standardise."""

from dataclasses import dataclass, replace

import numpy as np

from ..common.dataset import Dataset, Shard, Site, TargetKind
from ..common.errors import UserError
from ..common.world import World
from .agreement import agree_on_features, agree_on_schema, check_size
from .columns import Expected, Labels
from .formulas import formula_columns
from .names import listing, name_key
from .options import Options
from .records import Records
from .scaling import Scaling, pooled_scaling
from .schema import Schema, target_type
from .sources import at_each_site, digest
from .table import SPARSE_TARGET, Table
from .terms import with_terms


@dataclass(frozen=True)
class Encoding:
    """How raw columns became a shard's features."""

    schema: Schema
    scaling: Scaling


@dataclass(frozen=True)
class Source:
    """What else there is to know about one of this process's tables."""

    kept: np.ndarray  # which rows are complete
    sites: Labels | None  # the column `data.site`, of all rows
    digest: str  # of the complete rows


def encode(
    tables: list[Table], kind: TargetKind, options: Options, world: World
) -> tuple[Dataset, list[Source]]:
    """Collective. Empties `tables`, so that their text is freed before the matrices are built."""
    sparse = tables[0].sparse is not None
    if sparse:
        options = replace(options, target=SPARSE_TARGET)
    names = offered = agree_on_features(tables, options, world)
    if options.formula is not None:
        names = formula_columns(options, offered)
    if options.target is None and kind != "none":
        raise UserError(f"Set data.target to the column to predict, one of {listing(names, 20)}.")
    wanted = _expectations(names, kind, options)

    def clean(table: Table) -> tuple[Records, np.ndarray, Labels | None]:
        records = Records.read(table, wanted, options)
        kept = records.complete(wanted, options)
        if options.weights:
            weights = records.numbers(options.weights)
            records.refuse(options.weights, weights < 0, "a weight cannot be negative")
            kept &= weights > 0
        return records.take(kept), kept, records.labels(options.site) if options.site else None

    complete, kept, owners = map(list, zip(*at_each_site(clean, tables, world), strict=True))
    summaries = world.gather(
        [
            (table.origin.file, int(rows.sum()), int((~rows).sum()), table.notes)
            for table, rows in zip(tables, kept, strict=True)
        ]
    )
    tables.clear()
    schema, notes = agree_on_schema(complete, names, kind, options, world)
    schema, complete = with_terms(schema, complete, offered, options, world)
    check_size(schema)
    shards = at_each_site(lambda records: _shard(records, schema), complete, world)
    del complete
    sources = [Source(*parts) for parts in zip(kept, owners, map(_digest, shards), strict=True)]

    standardize = not sparse if options.standardize is None else options.standardize
    scaling = pooled_scaling(shards, schema, standardize, world)
    for shard in shards:
        scaling.apply(shard.features)
    terms = schema.terms
    if constant := [terms[index] for index in np.flatnonzero(scaling.factor == 0)]:
        notes.append(
            f"Constant over all sites, and so given the coefficient 0: {listing(constant)}."
        )
    sites = [Site(file, rows, dropped) for file, rows, dropped, _ in summaries]
    dataset = Dataset(
        shards,
        sites,
        terms,
        schema.target.classes if schema.target and kind != "none" else [],
        Encoding(schema, scaling),
        dropped=sum(site.dropped for site in sites),
        notes=[*dict.fromkeys(note for *_, own in summaries for note in own), *notes],
    )
    return dataset, sources


def _expectations(features: list[str], kind: TargetKind, options: Options) -> dict[str, Expected]:
    declared = set(map(name_key, (*options.categorical, *filter(None, [options.site]))))
    by_role: dict[str, Expected] = {"target": target_type(kind), "site": "labels"}
    wanted = {name: by_role.get(role, "numbers") for role, name in options.roles.items()}
    return wanted | {n: "labels" if name_key(n) in declared else "either" for n in features}


def _shard(records: Records, schema: Schema) -> Shard:
    target = np.empty(0) if schema.target is None else np.array(schema.outcomes(records))
    offset = schema.offsets(records)
    columns = (offset, schema.row_weights(records), schema.times(records))
    return Shard(
        schema.matrix(records), target, *(c if c is None else np.array(c) for c in columns)
    )


def _digest(shard: Shard) -> str:
    matrix = shard.features
    arrays = [matrix] if isinstance(matrix, np.ndarray) else [matrix.data, matrix.indices]
    return digest(*(np.ascontiguousarray(array).data for array in [*arrays, shard.target]))
