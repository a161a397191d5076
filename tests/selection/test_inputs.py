"""A selection reads what the user meant, however the table and the formula are spelt."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pymc_is as pmis
from tests.selection.exact import QUIET, g_factor, log_factor

RNG = np.random.default_rng(3)
DATA = pd.DataFrame(RNG.normal(size=(80, 3)), columns=["u", "v", "w"]).assign(
    k=RNG.integers(1, 4, 80), n=RNG.integers(20, 90, 80), g=RNG.choice(list("lmh"), 80)
)
DATA["y"] = DATA["u"] + (DATA["k"] == 2) + RNG.normal(size=80)
U, V, W, K, N, G, Y = (DATA[name].to_numpy() for name in "uvwkngy")


def select(formula, data=DATA, **options):
    return pmis.select_variables(formula, data=data, **{"draws": 50, **QUIET, **options})


def whole_factor(formula, data=DATA):
    """The log Bayes factor of all the terms together."""
    return pmis.top_models(select(formula, data, model_prior=1 - 1e-13))["log_bayes_factor"].iloc[0]


def factor_of(y, *columns):
    return pytest.approx(g_factor(np.column_stack(columns).astype(float), y))


@pytest.mark.parametrize(
    ("left", "y"),
    [("y - v", Y - V), ("y / n", Y / N), ("y * v", Y * V), ("y ** 2", Y**2), ("{y + v}", Y + V)],
)
def test_the_response_is_one_expression(left, y):
    assert whole_factor(f"{left} ~ u") == factor_of(y, U)


def test_a_sum_of_columns_is_successes_and_failures():
    both = [select(f"{x} ~ u", family="binomial") for x in ("k + n", "cbind(k, n)")]
    assert log_factor(both[0]) == log_factor(both[1])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y:v ~ u", "response must be"),
        ("y ~ I(k ^ 2)", r"a power is \*\*"),
        ("y ~ np.maximum(u, v, w)", "takes 2 argument"),
        ("y ~ . - vv", "'vv'"),
        ("y ~ u - log(vv)", "'vv'"),
        ("y ~ I(u - u @ u)", "new rows"),
        ("y ~ I(u > 0 & v)", "parentheses"),
        ("y ~ I(u * g)", "cannot serve as a number"),
        ("y ~ I(k == '2')", "numbers with text"),
        ("y ~ C(g, levels=['l', 'm'])", "never saw: h"),
        ("y ~ u + (u | g)", "Bambi"),
    ],
)
def test_what_would_be_misread_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        select(formula)


@pytest.mark.parametrize("name", [1, 0, "_", "2.5", "a\\N", "it's", "np", "log"])
def test_a_column_may_have_any_name(name):
    data = DATA[["u", "v", "y"]].rename(columns={"u": name})
    assert whole_factor("y ~ .", data) == factor_of(Y, U, V)
    assert whole_factor(f"y ~ . - `{name}`", data) == factor_of(Y, V)
    assert whole_factor(f"y ~ center(`{name}`)", data) == factor_of(Y, U)


@pytest.mark.parametrize(
    ("right", "columns"),
    [
        ("np.where(c == 2, u, 0)", [(K == 2) * U]),
        ("np.where(c == '2', u, 0)", [(K == 2) * U]),
        ("I(c > 1)", [K > 1]),
        ("I(ranked >= 'm')", [G != "l"]),
        ("C(c, contr.treatment(2))", [K == 1, K == 3]),
        ("I(up & ~left)", [(U > 0) & (V <= 0)]),
        ("I((u > 0) + (v > 0))", [1 * (U > 0) + (V > 0)]),
        ("I(short * short)", [N**2]),
        ("C(long)", [K == 2, K == 3]),
        ("C(np.where(u > 0, g, 'l'))", [(U > 0) & (G == "m"), (U > 0) & (G == "h")]),
    ],
)
def test_columns_keep_their_types(right, columns):
    data = DATA.assign(
        c=pd.Categorical(K),
        ranked=pd.Categorical(G, list("lmh"), ordered=True),
        up=U > 0,
        left=V > 0,
        short=N.astype(np.int8),
        long=10**17 + K,
    )
    assert whole_factor(f"y ~ {right}", data) == factor_of(Y, *columns)


def test_the_classes_of_a_response_keep_their_order():
    pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    y = pd.Categorical(np.where(Y > 0, "high", "low"), ["low", "high"])
    arrow = pa.array(y)
    for each in (
        y,
        pd.CategoricalIndex(y),
        arrow,
        pa.chunked_array([arrow]),
        pd.Series(pd.arrays.ArrowExtensionArray(arrow)),
        pl.Series(list(y), dtype=pl.Enum(["low", "high"])),
    ):
        options = {"family": "bernoulli", "prior": pmis.BIC(), "draws": 5, **QUIET}
        for X, response in ((DATA[["u"]], each), ("y ~ u", {"u": U, "y": each})):
            idata = pmis.select_variables(X, response, **options)
            assert "1 for 'high'" in idata["evidence"].attrs["history"]


def test_a_polars_categorical_has_the_order_of_text():
    pl = pytest.importorskip("polars")
    y = pl.Series("y", ["yes", *np.where(Y[1:] > 0, "yes", "no")], dtype=pl.Categorical)
    options = {"family": "bernoulli", "prior": pmis.BIC(), "draws": 5, **QUIET}
    for X, response in ((U, y), ("y ~ u", pl.DataFrame({"u": U, "y": y}))):
        idata = pmis.select_variables(X, response, **options)
        assert "1 for 'yes'" in idata["evidence"].attrs["history"]


def test_a_lazy_table_is_told_to_be_collected():
    pl = pytest.importorskip("polars")
    with pytest.raises(ValueError, match=r"collect\(\)"):
        pmis.select_variables("y ~ u", data=pl.LazyFrame({"u": U, "y": Y}), **QUIET)


def test_an_arrow_table_is_left_as_it_was():
    data = DATA.assign(
        k=pd.arrays.ArrowExtensionArray(pytest.importorskip("pyarrow").array(K).dictionary_encode())
    )
    before = data.copy()
    assert whole_factor("y ~ k", data) == factor_of(Y, K == 2, K == 3)
    pd.testing.assert_frame_equal(data, before)


def test_text_among_numbers_is_blamed_on_its_own_row():
    with pytest.raises(TypeError, match="row 2 has text: '1,5'"):
        pmis.select_variables(U[:4], ["1.0", "2.5", "1,5", "4"])


@pytest.mark.parametrize("empty", [("l", 1), ("h", 3), ("h", 1)])
def test_an_interaction_counts_for_the_rank_that_it_adds(empty):
    data = DATA[(empty[0] != G) | (empty[1] != K)]
    cells = data["g"] + data["k"].astype(str)
    g, k, both = (pd.get_dummies(x).to_numpy(float)[:, 1:] for x in (data["g"], data["k"], cells))
    scores = [0, *(g_factor(x, data["y"].to_numpy()) for x in (g, k, np.hstack([g, k]), both))]
    idata = select("y ~ g * C(k)", data, heredity=True)
    found = pmis.inclusion_probabilities(idata).loc["g:C(k)", "probability"]
    assert found == pytest.approx(special.softmax(scores)[-1])


def test_factors_that_overlap_in_part_get_a_warning():
    data = DATA.assign(other=np.where(G == "h", "h", np.where(U > 0, "a", "b")))
    with pytest.warns(UserWarning, match="Some columns of 'other' repeat"):
        select("y ~ g + other", data)


@pytest.mark.parametrize("level", ["<b>m</b>", "\x1b[31mm\x1b[0m"])
def test_a_level_with_markup_left_in_gets_a_warning(level):
    with pytest.warns(UserWarning, match="stray mark"):
        select("y ~ g", DATA.assign(g=[level, *G[1:]]))


def test_what_an_earlier_release_learnt_of_a_quoted_name_is_used():
    data = DATA.rename(columns={"u": "2 u"})
    idata = select("y ~ scale(`2 u`)", data)
    expected, attrs = pmis.predict_selection(idata, data[:3]), idata["inclusion"].attrs
    fields = json.loads(attrs["encoding"])
    [learnt] = dict(fields["state"]["items"])["transforms"]["items"]
    learnt[0] = "scale(_2_u)"
    attrs["encoding"] = json.dumps(fields)
    pd.testing.assert_frame_equal(pmis.predict_selection(idata, data[:3]), expected)
    learnt[0] = "something else"
    attrs["encoding"] = json.dumps(fields)
    with pytest.raises(ValueError, match="Fit it again"):
        pmis.predict_selection(idata, data[:3])


NUMBERS = ["{}", "center({})", "poly({}, 2)", "cr({}, df=3)", "I(scale({0}) * scale({0}))"]


def generated(seed):
    """Return a table with an empty cell, and a formula with fields for the columns' names."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(90, 3)), columns=["a", "b", "e"])
    data["f"], data["h"] = rng.choice(list("pqr"), 90), rng.choice(list("stu"), 90)
    data["flag"], data["y"] = rng.random(90) < 0.5, data["a"] + rng.normal(size=90)
    data = data[(data["f"] != rng.choice(list("pqr"))) | (data["h"] != rng.choice(list("stu")))]
    a, b = (rng.choice(NUMBERS).format(f"`{{{name}}}`") for name in "ab")
    pairs = rng.permutation([a, b, "`{f}`", "`{h}`", "`{flag}`"])
    offset = rng.choice(["", " + offset(center(`{e}`))"])
    return data, "`{y}` ~ {} * {} + {} * {} + {}".replace("{y}", "{{y}}").format(*pairs) + offset


def fitted(formula, data, names):
    return select(formula.format(**names), data, heredity=True)


@pytest.mark.parametrize("seed", range(8))
def test_the_result_does_not_depend_on_order_names_or_library(seed):
    pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    (data, formula), rng = generated(seed), np.random.default_rng(seed)
    same = dict(zip(data.columns, data.columns, strict=True))
    odd = ["body mass", "body_mass", "1", "C", "x.y", "größe", "a-b"]
    names = dict(zip(data.columns, rng.permutation(odd).tolist(), strict=True))
    other = data.sample(frac=1, random_state=seed)[rng.permutation(data.columns)]
    other["f"] = pd.Categorical(other["f"], rng.permutation(list("pqr")))
    other["h"] = other["h"].map(dict(zip("stu", rng.permutation(["z", "é", "A b"]), strict=True)))
    other = other.rename(columns=names)
    arrow = pa.Table.from_pandas(other, preserve_index=False)
    expected = fitted(formula, data, same)
    for table in (other, arrow, pl.from_arrow(arrow), arrow.to_pandas(types_mapper=pd.ArrowDtype)):
        found = fitted(formula, table, names)
        assert log_factor(found) == pytest.approx(log_factor(expected))
        np.testing.assert_allclose(
            found["inclusion"]["probability"], expected["inclusion"]["probability"], atol=1e-8
        )


@pytest.mark.parametrize("seed", range(8))
def test_a_prediction_does_not_depend_on_the_other_rows(seed):
    data, formula = generated(seed)
    idata = fitted(formula, data, dict(zip(data.columns, data.columns, strict=True)))
    together = pmis.predict_selection(idata, data)
    for rows in ([seed], np.argsort(data["a"].to_numpy())[:4]):
        alone = pmis.predict_selection(idata, data.iloc[rows])
        pd.testing.assert_frame_equal(alone, together.iloc[rows])
