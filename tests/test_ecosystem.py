"""scikit-learn and maketables."""

import maketables
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from mctmstat import MctmError, datasets, mctm
from mctmstat.sklearn import MCTMDensity


@pytest.mark.filterwarnings("ignore::mctmstat.MctmWarning")  # its tables are tiny, and full of ties
@parametrize_with_checks([MCTMDensity()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def bills():
    return datasets.penguins()[["bill_length_mm", "bill_depth_mm"]].dropna()


def test_linear_margins_score_as_the_normal_law(bills):
    density = MCTMDensity(order=1, warp=None, copula="gaussian").fit(bills.to_numpy())
    expected = stats.multivariate_normal(bills.mean(), bills.cov(ddof=0)).logpdf(bills)
    assert_allclose(density.score_samples(bills.to_numpy()), expected, atol=1e-5)
    assert_allclose(density.score(bills.to_numpy()), expected.mean())
    assert density.fit_.responses == ["x0", "x1"]


def test_a_search_picks_the_mixture_for_clusters(bills):
    grid = {"mctmdensity__copula": ["gaussian", "mixture"], "mctmdensity__components": [3]}
    folds = KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(make_pipeline(StandardScaler(), MCTMDensity()), grid, cv=folds, error_score="raise")
    assert search.fit(bills).best_params_["mctmdensity__copula"] == "mixture"


def test_a_tables_names_are_kept_whatever_they_are(bills):
    table = bills.set_axis(["length (mm)", "a + `b`"], axis=1)
    density = MCTMDensity(warp={"length (mm)": "log"}).fit(table)
    assert density.fit_.summary().tables["margins"]["warp"].to_dict() == {
        "length (mm)": "log",
        "a + 'b'": "asinh",
    }
    with pytest.raises(ValueError, match="same order"):
        density.score(table.iloc[:, ::-1])


@pytest.mark.parametrize("state", [lambda: 3, lambda: np.random.RandomState(3)])
def test_the_random_state_settles_the_coreset_and_the_draws(bills, state):
    first, second = (MCTMDensity(coreset="l2hull", k=200, random_state=state()).fit(bills) for _ in range(2))
    assert len(first.fit_.coreset) <= 200
    assert np.array_equal(first.sample(4), second.sample(4))
    assert not np.array_equal(first.sample(4, random_state=1), first.sample(4, random_state=2))


def test_maketables_sets_summaries_side_by_side():
    penguins = datasets.penguins().dropna()
    formula = "bill_length_mm + bill_depth_mm ~ species"
    fits = [mctm(formula, penguins), mctm(formula + " + sex", penguins, cov_type="jackknife")]
    table = maketables.ETable([fit.summary() for fit in fits], cat_template="", coef_fmt="b:.3f ci95l:.4f").df
    name = "beta[bill_depth_mm,sex[T.male]]"
    expected = fits[1].conf_int().loc[name]
    assert table.loc["coef", name].tolist() == ["", f"{expected['estimate']:.3f} {expected['lower']:.4f}"]
    assert table.loc["stats", "Observations"].tolist() == ["333", "333"]
    assert not table.loc["coef"].index.str.startswith("theta").any()
    assert table.columns[0][0] == maketables.ETable(fits).df.columns[0][0] == "bill_length_mm, bill_depth_mm"


def test_a_bare_fit_in_maketables_has_the_jackknifes_intervals():
    penguins = datasets.penguins().dropna()[::8]
    fit = mctm("bill_length_mm ~ sex", penguins, order=2, cov_type="jackknife")
    table = maketables.ETable([fit], cat_template="", drop="theta", coef_fmt="ci95l:.4f ci90u:.4f").df
    name = "beta[bill_length_mm,sex[T.male]]"
    lower = fit.conf_int().loc[name, "lower"]
    upper = fit.conf_int(level=0.9).loc[name, "upper"]
    assert table.loc["coef"].iloc[:, 0].to_dict() == {name: f"{lower:.4f} {upper:.4f}"}
    assert lower < fit.params[name] - 2 * fit.bse[name]


@pytest.mark.parametrize(
    ("options", "cause"), [({"alpha": 5}, "alpha must lie"), ({"alpha": 0.1, "level": 0.8}, "not both")]
)
def test_a_bad_alpha_is_refused(bills, options, cause):
    with pytest.raises(MctmError, match=cause):
        mctm("bill_length_mm ~ 1", bills).conf_int(**options)


def test_the_plugins_correlation_is_tested_as_its_interval_is_taken(bills):
    fit = mctm("bill_length_mm + bill_depth_mm ~ 1", bills[:120])
    rows = fit.__maketables_coef_table__
    pd.testing.assert_frame_equal(rows, fit.summary().__maketables_coef_table__)
    p_value = rows.loc["corr[bill_depth_mm,bill_length_mm]", "p"]
    assert_allclose(fit.conf_int("correlation", 1 - p_value)["lower"], 0, atol=1e-6)
    assert fit.__maketables_stat__("aic") == fit.aic
    assert fit.__maketables_stat__("r2") is None


def test_a_null_model_and_a_mixture_have_their_columns(bills):
    null = mctm("bill_length_mm ~ 1", bills).summary()
    mixture = mctm("bill_length_mm + bill_depth_mm ~ 1", bills, copula="mixture", components=2).summary()
    table = maketables.ETable([null, mixture], cat_template="", coef_fmt="b:.3f").df
    rho = mixture.tables["spearman"]["estimate"].iloc[0]
    assert table.loc["coef", "spearman[bill_depth_mm,bill_length_mm]"].tolist() == ["", f"{rho:.3f}"]
    assert table.loc["stats", "Observations"].tolist() == ["342", "342"]
    assert null.__maketables_stat__("copula") is None


@pytest.mark.parametrize("options", [{}, {"cat_template": ""}])
def test_names_stay_text_in_the_latex_of_maketables(table, options):
    data = table.assign(g=table["g"].map({"a": "$5", "b": "R&D", "c": "^ 50%"}), y_1=table["y1"])
    made = maketables.ETable([mctm("y_1 ~ g + I(x^2)", data).summary()], **options)
    latex = made.make("tex")
    assert r"y\_1,g[T.R\&D]" in latex
    assert r"g[T.\textasciicircum{} 50\%]" in latex
    assert "y_1" not in latex
    bare = maketables.ETable([mctm("y_1 ~ I(x %% 2)", data)], labels={"y_1": "$y_1$"}, **options).make("tex")
    assert "$y_1$" in bare
    assert r"x \%\% 2" in bare
    assert "y_1,g[T.R&amp;D]" in made.make("html")


def test_maketables_lists_smooths_and_never_theta(table):
    smooth, bare = mctm("y1 ~ s(x)", table), mctm("y1 ~ 1", table)
    cells = maketables.ETable([smooth.summary(), bare.summary()], cat_template="", coef_fmt="b:.2f*").df
    assert cells.loc["coef"].index.tolist() == ["edf of beta[y1,s(x)]", "no covariates"]
    assert cells.iloc[0, 0] == f"{smooth.edf.iloc[0]:.2f}***"


def test_a_failed_fit_leaves_the_estimator_unfitted(table):
    estimator = MCTMDensity().fit(table[["y1", "y2"]])
    with pytest.raises(ValueError, match="constant"):
        estimator.fit(table[["y1", "y2"]].assign(y2=1.0))
    with pytest.raises(NotFittedError):
        estimator.score(table[["y1", "y2"]])
