"""A formula gives the matrix that formulaic makes of the pooled rows, and can run no code."""

import json
from pathlib import Path

import formulaic
import numpy as np
import pytest
import statsmodels.formula.api as smf

from tests.helpers.app_runs import quiet_folder, run
from tests.helpers.data_files import by_term, loaded, refusal, stacked
from tests.helpers.regressions import CLINICS, FILES, assert_matches, fit, score, write_clinics

pytestmark = pytest.mark.usefixtures(quiet_folder.__name__)

SITES = "sites/*.csv"
ROWS = CLINICS.assign(**{"blood pressure": CLINICS.level, "firm": CLINICS.index % 60})
KNOTS = "knots=[40, 60], lower_bound=0, upper_bound=110"


@pytest.mark.parametrize(
    "terms",
    [
        "age * ward * sex",
        "ward:sex + age:ward",
        "ward / age + np.log(dose) + I(age ** 2) + {dose * years}",
        "(age + dose + C(grade)) ** 2",
        "poly(age, 3) * sex + poly(years, 2, raw=True):poly(dose, 2)",
        "scale(age) + center(log(dose)) + standardize(years) + I(center(level) ** 2)",
        f"bs(age, {KNOTS}) + cr(years, knots=[2], lower_bound=0, upper_bound=5)",
        "I(1 * (age > 50)) + np.where(sex == 'M', dose, 0) + np.maximum(age - 60, 0)",
        "log(`blood pressure`) + C(ward, contr.treatment(base='west'))",
        "C(firm) * poly(age, 2) + dose",  # stored sparse
    ],
)
def test_the_matrix_is_formulaics(terms):
    write_clinics(ROWS)
    found = stacked(loaded(SITES, target=None, formula=f"y ~ {terms}"))[0]
    expected = formulaic.model_matrix(terms, ROWS, context={}).iloc[:, 1:]
    np.testing.assert_allclose(found, expected.astype(float), rtol=1e-9, atol=1e-12)


def test_names_of_terms_and_the_dot():
    write_clinics(CLINICS[["site", "y", "age", "sex", "ward"]].assign(**{"ph.ecog": CLINICS.grade}))
    found = by_term(loaded(SITES, formula=". - WARD - ph.ecog + age:sex + log(PH.ecog)"))
    assert list(found) == ["age", "sex=M", "log(PH.ecog)", "age:sex=M"]
    np.testing.assert_allclose(found["age:sex=M"], CLINICS.age * (CLINICS.sex == "M"))


def test_a_fit_and_the_scores_of_a_few_rows_use_the_pooled_transforms():
    formula = "np.log(level) ~ center(age) * ward + np.log(dose)"
    fit("lasso", f"data.formula={formula}").succeeded()
    expected = smf.ols(formula, CLINICS).fit()
    assert_matches(expected)
    CLINICS[:3].to_csv("new.csv", index=False)
    np.testing.assert_allclose(score("data.path=new.csv").prediction, expected.fittedvalues[:3])


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ age +* (", "cannot be read"),
        ("y ~ age - 1", "cannot remove the intercept"),
        ("y ~ age | ward", "data.site_effects"),
        ("y ~ 1", "no terms"),
        ("y ~ agee", "Did you mean 'age'"),
        ("y ~ age + y", "also data.target"),
        ("ill ~ age", "data.target is 'y'"),
        ("log(y) ~ age", "cannot predict 'log(y)'"),
        ("y ~ . - agee", "removes 'agee'"),
        ("y ~ I(age ^ 2)", "Write a power with **"),
        ("y ~ log(ward)", "'ward' holds categories"),
        ("y ~ log(visits)", "bath.csv, line"),
        ("y ~ log(age, dose)", "takes 1 argument"),
        ("y ~ offset(age)", "data.offset"),
        ("y ~ bs(age, df=5)", "its own knots"),
        ("y ~ bs(age, knots=[50])", "its own knots"),
        ("y ~ poly(ill, 2)", "number of different values"),
        ("y ~ I(age - age.mean())", "not allowed"),
        ("y ~ I(age / np.max(age))", "not allowed"),
        ("y ~ lag(age)", "not allowed"),
        ("y ~ C(ward, contr.sum)", "data.reference"),
    ],
)
def test_refusals(formula, words):
    write_clinics()
    assert words in refusal(SITES, formula=formula)


def test_neither_a_saved_model_nor_a_column_name_runs_code():
    code = "__import__('pathlib').Path('sprung').touch()"
    rows = CLINICS[["site", "level", "age"]].assign(**{code: CLINICS.dose})
    fit("lasso", "data.formula=level ~ . + log(age)", rows=rows).succeeded()
    saved = Path("out/model.json").read_text()
    for expression in (code, "age.tofile('sprung')", "np.save('sprung', age)", "9**9**9**9", "a"):
        stored = json.loads(saved)
        stored["schema"]["formula"]["products"][-1][0]["name"] = expression
        Path("out/model.json").write_text(json.dumps(stored))
        run("recipe=score", "model=out", FILES).refused("formula")
    assert not list(Path().glob("sprung*"))
