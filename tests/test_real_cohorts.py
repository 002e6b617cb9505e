import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import magmaclust_torch as mc

from .support import labels, roles, truth

# Two of the 690 new men have times far from everybody else's.
pytestmark = pytest.mark.filterwarnings("ignore:No cluster fits ID 592, 1369,")


def score(model, observed, targets):
    return mc.evaluate(model.predict(observed, targets), targets).mean()


@pytest.mark.parametrize(
    ("name", "limit"), [("swimmers_women", 4.3), ("swimmers_men", 3.0), ("weight", 4.0)]
)
def test_default_forecasts(shared, name, limit):
    training, *new = roles(pd.read_csv(shared / f"{name}.csv"))
    scores = score(mc.MagmaClust().fit(training), *new)
    assert scores["mse"] <= limit
    assert 0.93 <= scores["coverage"] <= 0.99


@pytest.mark.slow
def test_the_papers_simulations(shared):
    rows = []
    for _, frame in pd.read_csv(shared / "paper_simulations.csv").groupby("Dataset"):
        training, *new = roles(frame)
        model = mc.MagmaClust().fit(training)
        rows.append(
            (score(model, *new)["mse"], adjusted_rand_score(truth(training), labels(model)))
        )
    mse, ari = pd.DataFrame(rows).mean()
    assert mse <= 25.7
    assert ari >= 0.72


@pytest.mark.slow
def test_inducing_points_forecast_like_the_exact_method(shared):
    training, *new = roles(pd.read_csv(shared / "swimmers_women.csv"))
    training = training[training["ID"].isin(training["ID"].unique()[:50])]
    auto = mc.MagmaClust().fit(training, n_init=1)
    # The same clusters to start from spare the exact fit most of its slow iterations.
    exact = mc.MagmaClust(inducing=None).fit(training, init=auto.memberships(), tol=1e-3)
    assert len(auto.state.inducing) < 100 < 400 < len(exact.state.inducing)
    assert score(auto, *new)["mse"] == pytest.approx(score(exact, *new)["mse"], rel=0.01)


@pytest.mark.parametrize("name", ["swimmers_women", "swimmers_men", "weight"])
@pytest.mark.slow
def test_float32_agrees_with_float64(shared, name, device):
    training, *new = roles(pd.read_csv(shared / f"{name}.csv"))
    start = mc.MagmaClust().prepare(training).memberships()
    double = mc.MagmaClust().to(device).fit(training, init=start, tol=1e-3)
    single = mc.MagmaClust().to(device).float().fit(training, init=start, tol=1e-3)
    assert adjusted_rand_score(labels(double), labels(single)) >= 0.95
    assert score(single, *new)["mse"] == pytest.approx(score(double, *new)["mse"], rel=0.02)


@pytest.mark.slow
def test_the_search_finds_groups_that_differ_in_variance(shared):
    frame = pd.read_csv(shared / "motions.csv")
    found = labels(mc.select_n_clusters(frame[["ID", "Input", "Output"]]).best)
    assert adjusted_rand_score(frame.groupby("ID")["Group"].first(), found) > 0.65


@pytest.mark.filterwarnings("ignore")
def test_the_report_says_that_curves_coincide_and_that_the_kernel_forgets(shared, tmp_path):
    training = roles(pd.read_csv(shared / "panels" / "berkeley.csv"))[0]
    path = mc.write_report(mc.MagmaClust(2).fit(training), training, tmp_path / "report.html")
    text = " ".join(path.read_text().split())
    for words in ("nearly coincide", "the clusters differ most at", "--individual-kernel"):
        assert words in text
