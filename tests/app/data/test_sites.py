"""Sites come to one set of terms, classes and units."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import yaml
from sklearn import datasets
from sklearn.preprocessing import StandardScaler

from tests.helpers.data_files import by_term, loaded, patients, refusal, save, stacked
from tests.helpers.ranks import run_ranks
from torchpgextra.app.common.errors import UserError
from torchpgextra.app.common.world import World
from torchpgextra.app.data import split_rows
from torchpgextra.app.data.options import Options

FEATURES = ["age", "dose", "ward"]


def test_the_configuration_has_every_option_with_its_default(request):
    node = yaml.safe_load((request.config.rootpath / "conf/data/default.yaml").read_text("utf-8"))
    assert Options.parse(node) == Options()
    assert node.keys() == vars(Options()).keys()


@pytest.mark.parametrize("standardize", ["auto", False])
def test_unequal_sites_that_lack_levels_give_the_pooled_matrix(tmp_path, standardize):
    sites = [patients(400, 0, ["north", "west"]), patients(1, 1, ["east"]), patients(9, 2)]
    dataset = loaded(save(tmp_path, *sites), features=FEATURES, standardize=standardize)
    pooled = pd.get_dummies(pd.concat(sites)[FEATURES], prefix_sep="=", drop_first=True)
    expected = StandardScaler().fit_transform(pooled) if standardize else pooled.to_numpy(float)
    assert dataset.terms == list(pooled)
    assert [(s.name, s.rows) for s in dataset.sites] == [("site0", 400), ("site1", 1), ("site2", 9)]
    np.testing.assert_allclose(stacked(dataset)[0], expected, atol=1e-13)


def test_moments_survive_a_large_mean_and_constants_become_zero(tmp_path):
    noise = np.random.default_rng(0).integers(0, 9, 60)
    frame = pd.DataFrame({"far": 1e12 + noise, "same": 0.1, "local": [0.1] * 7 + [0.3] * 53})
    frame["y"] = noise % 2
    dataset = loaded(save(tmp_path, frame[:7], frame[7:]), standardize=True)
    terms = by_term(dataset)
    np.testing.assert_allclose(terms["far"], (noise - noise.mean()) / noise.std(), atol=1e-4)
    assert terms["same"] == [0] * 60
    assert np.std(terms["local"]) == pytest.approx(1)
    assert dataset.notes == ["Constant over all sites, and so given the coefficient 0: 'same'."]


def test_many_levels_are_stored_sparse_and_scaled_without_centring(tmp_path):
    frame = patients(900, wards=[f"w{i:03}" for i in range(150)])
    dataset = loaded(save(tmp_path, frame[:500], frame[500:]), features=FEATURES, standardize=True)
    pooled = pd.get_dummies(frame[FEATURES], drop_first=True).astype(float)
    pooled[["age", "dose"]] -= pooled[["age", "dose"]].mean()
    assert scipy.sparse.issparse(dataset.shards[0].features)
    np.testing.assert_allclose(stacked(dataset)[0], pooled / pooled.std(ddof=0), atol=1e-12)


def test_covariance_data_is_centred_even_when_not_standardised(tmp_path):
    dataset = loaded(save(tmp_path, "a,b\n1,10\n", "b,a\n30,3\n"), kind="none", target=None)
    assert by_term(dataset) == {"a": [-1, 1], "b": [-10, 10]}


@pytest.mark.parametrize(
    ("first", "second", "options", "classes", "expected"),
    [
        ("0 0", "1.0 0.0", {}, ["0", "1"], [0, 0, 1, 0]),
        ("+1 -1", "1 1", {}, ["-1", "1"], [1, 0, 1, 1]),
        ("10 9", "9 9", {}, ["9", "10"], [1, 0, 0, 0]),
        ("Yes No", "yes no", {}, ["no", "yes"], [1, 0, 1, 0]),
        ("healthy disease", "disease disease", {}, ["healthy", "disease"], [0, 1, 1, 1]),
        ("a b", "b b", {"positive": "A"}, ["b", "a"], [1, 0, 0, 0]),
        ("0 1", "2 0", {"positive": [1, 2]}, ["0", "1 or 2"], [0, 1, 1, 0]),
        ("c a", "b c", {"kind": "classes"}, ["a", "b", "c"], [2, 0, 1, 2]),
    ],
)
def test_classes(tmp_path, first, second, options, classes, expected):
    sites = ["x,y\n1,{}\n2,{}\n".format(*values.split()) for values in (first, second)]
    dataset = loaded(save(tmp_path, *sites), **options)
    assert (dataset.classes, stacked(dataset)[1].tolist()) == (classes, expected)


def test_letter_case_separates_levels_only_on_request(tmp_path):
    path = save(tmp_path, "gene,sex,y\nAa,F,0\naa,M,1\nbb,M,1\n", "gene,sex,y\naa,f,0\nbb,m,1\n")
    merged = loaded(path)
    assert merged.terms == ["gene=bb", "sex=m"]
    assert "'data.categorical=[gene]'" in merged.notes[0]
    assert loaded(path, categorical=["gene", "sex"]).terms == ["gene=aa", "gene=bb", "sex=m"]


def test_missing_values_are_counted_at_every_site_or_dropped(tmp_path):
    path = save(
        tmp_path,
        "a,b,note,y\n1,u,,0\n?,NA,,1\n3,rare,,\n4,None,,1\n",
        "a,b,note,y\n5,u,,1\n-9.0,u,,1\n,u,,0\n",
    )
    options = {"exclude": "note", "missing_values": [-9]}
    message = refusal(path, **options)
    assert "site0.csv: 3 missing values in 2 of 4 rows, the first on line 3" in message
    assert "site1.csv: 2 missing values in 2 of 3 rows" in message
    assert "data.missing=drop" in message
    dataset = loaded(path, missing="drop", **options)
    assert by_term(dataset) == {"a": [1, 4, 5], "b=u": [1, 0, 1]}
    assert [(site.rows, site.dropped) for site in dataset.sites] == [(2, 2), (1, 2)]


def test_offset_and_exposure_add_up(tmp_path):
    path = save(tmp_path, "a,t,o,y\n1,2,0.5,0\n2,4,-1,3\n")
    dataset = loaded(path, kind="count", exposure="t", offset="o")
    assert dataset.terms == ["a"]
    np.testing.assert_allclose(dataset.shards[0].offset, np.log([2, 4]) + np.array([0.5, -1]))


def test_a_column_names_the_sites(tmp_path):
    path = save(tmp_path, "at,a,y\nw 10,1,0\nw 2,2,1\nW 2,?,1\n,4,1\nw 10,5,1\n")
    dataset = loaded(path, site="at", missing="drop")
    assert [tuple(vars(site).values()) for site in dataset.sites] == [("w 2", 1, 1), ("w 10", 2, 0)]
    assert (by_term(dataset), dataset.dropped) == ({"a": [2, 1, 5]}, 2)
    assert loaded(path, site="at", missing="drop", features=["at"]).terms == ["at=w 10"]


def test_paths_with_brackets_lists_and_lock_files(tmp_path):
    for name in ("b [1].csv", "~$b.csv", "a10.csv", "a9.csv"):
        (tmp_path / name).write_text(f"a,y\n{len(name)},0\n2,1\n")
    assert [site.name for site in loaded(str(tmp_path / "*.csv")).sites] == ["a9", "a10", "b [1]"]
    paths = [str(tmp_path / "b [1].csv"), str(tmp_path / "a9.csv")]
    assert [site.name for site in loaded(paths).sites] == ["b [1]", "a9"]


GOOD = "a,y\n1,0\n2,1\n"


def ids(count, repeats=1, start=0):
    rows = (f"p{start + i % count},{i % 2}\n" for i in range(count * repeats))
    return "a,y\n" + "".join(rows)


REFUSED = [
    ([GOOD, "a,b,y\n1,1,0\n"], {}, "site0.csv has no column 'b', but"),
    ([GOOD, "a,y\nlow,0\n"], {}, "site1.csv, line 2: the column 'a' holds text, but in"),
    ([GOOD, "a,y\n1,-1\n1,1\n"], {}, "must have two values, but has 3"),
    ([GOOD, "a,y\n?,1\n"], {}, "site1.csv: 1 missing value in 1 of 1 row"),
    ([GOOD, "1 1:1\n"], {}, "site1.csv is a LIBSVM file, but"),
    (["1 1:1\n"], {"site": "a"}, "data.site needs named columns"),
    (["a,y\n1,1\n", "a,y\n2,1\n"], {}, "is '1' in every row of every site"),
    (["a,y\n1,2\n2,-1\n"], {"kind": "count"}, "line 3: 'y' is -1, but a count cannot be negative"),
    (["a,t,y\n1,0,2\n"], {"kind": "count", "exposure": "t"}, "line 2: 't' is 0, but an exposure"),
    (["a,y\n1,low\n"], {"kind": "real"}, "line 2: 'low' in the column 'y' is not a number"),
    (["a,y\n1e200,0\n-1e200,1\n"], {}, "'a' are too large"),
    (["a,y\n?,0\n", "a,y\n1,?\n"], {"missing": "drop"}, "drop leaves no rows in"),
    ([ids(30)], {}, "looks like an ID or free text. Leave it out with 'data.exclude=[a]'"),
    ([ids(1001, 2)], {"categorical": "a"}, "1,001 different values, and the limit"),
    ([ids(600, 2), ids(600, 2, 600)], {}, "Over all sites: the column 'a' has 1,200"),
    ([ids(30, 2)], {"target": "a"}, "the target 'a' must have two values, but has 30"),
    ([ids(11, 9).replace(",", " kg,").replace("p", "").replace("a kg", "a")], {}, "with a unit"),
    ([ids(99, 2).replace("p1", "1")], {}, "line 2: 'p0' in the column 'a' is not a number"),
    ([ids(11_000)], {}, "11,000 different values, and the limit"),
    ([ids(30)], {"kind": "classes", "target": "a"}, "too many for classes"),
    ([",".join(["y", *map("c{}".format, range(20_000))])], {}, "20,001 columns, and the limit"),
    (["1 2001:1\n"], {"kind": "none"}, "2,001 terms, and the limit"),
    ([GOOD], {"target": None}, "Set data.target to the column to predict, one of 'a', 'y'"),
    ([GOOD], {"exclude": "b"}, "data.exclude names 'b', but no file has that column"),
    ([GOOD], {"exclude": "a"}, "No feature is left"),
    ([GOOD], {"features": ["a", "Y"]}, "named in data.target and again in data.features"),
    ([GOOD], {"positive": "yes"}, "data.positive must name some"),
    ([GOOD], {"exposure": "a"}, "data.exposure has no meaning"),
    ([GOOD], {"agents": 3}, "One file is one agent"),
    ([GOOD], {"split": "iid"}, "2 rows cannot be split among 4 agents"),
    ([GOOD], {"split": "iid", "site": "a"}, "Set one"),
    ([GOOD], {"split": "sorted", "kind": "none", "target": None}, "needs a data.target"),
    ([GOOD] * 2, {"split": "iid"}, "shares out one file, but data.path matches 2"),
    ([GOOD] * 2, {"agents": 3}, "matches 2 files, but the run has 3 agents"),
    ([], {}, "No file matches"),
    ([], {"taget": "y"}, "data.taget is not a setting"),
    ([], {"missing": "skip"}, "data.missing must be one of error, drop"),
    ([], {"standardize": "maybe"}, "true, false or auto"),
    ([], {"concentration": 0}, "a positive number"),
    ([], {"encoding": "zip"}, "a text encoding"),
    ([], {"delimiter": ";;"}, "one character"),
    ([], {"sheet": "[1,2]"}, "one sheet's name or number"),
    ([], {"header": -1}, "a line number"),
    ([], {"features": {"a": 1}}, "a list"),
]


@pytest.mark.parametrize(("sites", "options", "message"), REFUSED, ids=[r[2] for r in REFUSED])
def test_refusals(tmp_path, sites, options, message):
    assert message in refusal(save(tmp_path, *sites), **options)


def test_doubtful_data_gets_a_note(tmp_path):
    notes = loaded(save(tmp_path, *["Patient_ID,y\n1,0\n2,1\n"] * 2)).notes
    assert "'Patient_ID' looks like an ID" in notes[0]
    assert "2 agents hold the same rows" in notes[1]


@pytest.mark.parametrize(
    ("name", "kind"), [("breast_cancer", "binary"), ("diabetes", "real"), ("digits", "classes")]
)
def test_built_in_data_is_sorted_and_scaled(name, kind):
    features, target = getattr(datasets, f"load_{name}")(return_X_y=True)
    features = features / 16 if name == "digits" else StandardScaler().fit_transform(features)
    dataset = loaded(None, kind, 8, builtin=name, target=None, standardize="auto")
    parts = np.array_split(np.argsort(target, kind="stable"), 8)
    for shard, rows in zip(dataset.shards, parts, strict=True):
        np.testing.assert_allclose(shard.features, features[rows], atol=1e-12)
        assert shard.target.tolist() == target[rows].tolist()


@pytest.mark.parametrize("how", ["iid", "sorted", "dirichlet"])
@pytest.mark.parametrize(("rows", "agents", "values"), [(7, 7, 2), (50, 1, 3), (500, 40, 400)])
def test_a_split_uses_each_row_once_and_starves_no_agent(how, rows, agents, values):
    target = np.random.default_rng(rows).integers(values, size=rows)
    parts = split_rows(target, agents, how, 3, 0.01)
    assert len(parts) == agents
    assert min(map(len, parts)) >= 1
    assert sorted(np.concatenate(parts)) == list(range(rows))
    assert all(map(np.array_equal, parts, split_rows(target, agents, how, 3, 0.01)))


def test_a_smaller_concentration_makes_agents_differ_more():
    target = np.arange(4000) % 2

    def spread(concentration):
        return np.std(
            [target[r].mean() for r in split_rows(target, 10, "dirichlet", 0, concentration)]
        )

    assert spread(1000) < 0.05 < 0.25 < spread(0.1)


def test_levels_that_differ_by_a_full_stop_are_pointed_out(tmp_path):
    dataset = loaded(save(tmp_path, "a,y\nDr,0\nMs,1\n", "a,y\nDr.,0\nProf.,1\n"))
    assert len(dataset.terms) == 3
    assert "has both 'Dr' and 'Dr.'" in dataset.notes[0]


def test_a_fault_at_many_sites_is_said_once(tmp_path):
    message = refusal(save(tmp_path, "a,y\n1,?\n", *["a,b\n1,2\n"] * 30), features=["a"])
    first, second, last = message.splitlines()
    assert "site0.csv: 1 missing value" in first
    assert "site1.csv has no column 'y'" in second
    assert "The same goes for " in second
    assert "site7.csv" in second
    assert last == "More sites have problems."


def load_on_rank(rank, jobs):
    outcomes = []
    for paths, options in jobs:
        own = {
            key: value[rank] if type(value) is tuple else value for key, value in options.items()
        }
        try:
            outcomes.append(loaded(paths[rank], world=World(rank, 3, timeout=60), **own))
        except UserError as error:
            outcomes.append((error.shared, str(error)))
    return outcomes


def test_real_ranks_match_the_simulation_and_fail_together(tmp_path):
    frames = [patients(40, 0, ["Plzeň", "west"]), patients(9, 1, ["Plzeň"]), patients(20, 2)]
    glob = save(tmp_path, frames[0], frames[1].to_csv(index=False).encode("cp1250"), frames[2])
    own = [str(tmp_path / f"site{rank}.csv") for rank in range(3)]
    (tmp_path / "bad.txt").write_text("age,dose,ward,y\n1,2,east,no\n1,2,3,east,no\n")
    options = {"features": FEATURES, "standardize": True}
    good = [
        ([glob] * 3, options),
        (own, options),
        ([str(tmp_path / "site[01].csv")] * 2 + own[2:], options),
        ([own[0]] * 3, options | {"split": "dirichlet"}),
        ([own[2]] * 3, {"features": ["age"], "site": "ward"}),
    ]
    bad = {
        "bad.txt, line 3: expected 4 fields": (
            [own[0], str(tmp_path / "bad.txt"), own[2]],
            options,
        ),
        "No file matches": ([*own[:2], str(tmp_path / "absent.csv")], options),
        "matches 2 files": ([str(tmp_path / "site[01].csv")] * 3, options),
        "the ranks have read different rows": (own, options | {"split": "iid"}),
        "names 2 sites, but the run has 3 agents": ([own[0]] * 3, {"site": "ward"}),
        "data.target is y on rank 0 but grade on rank 2": (own, {"target": ("y", "y", "grade")}),
    }
    ranks = run_ranks(3, load_on_rank, good + list(bad.values()))
    outcomes = list(zip(*ranks, strict=True))
    for (paths, settings), found in zip(good, outcomes, strict=False):
        expected = loaded(glob if settings is options else paths[0], agents=3, **settings)
        for dataset, twin in zip(found, expected.shards, strict=True):
            (shard,) = dataset.shards
            assert (dataset.terms, dataset.sites) == (expected.terms, expected.sites)
            np.testing.assert_allclose(shard.features, twin.features, atol=1e-13)
            assert shard.target.tolist() == twin.target.tolist()
    for message, found in zip(bad, outcomes[len(good) :], strict=True):
        ((shared, text),) = set(found)
        assert shared
        assert message in text
