import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2, kstest

import magmaclust_torch as mc
from benchmarks import families

from ..support import close

STRANGER = pd.DataFrame({"ID": 9999, "Input": np.arange(6.0), "Output": [60.0, 0] * 3})


@pytest.fixture(scope="module", params=["gaussian", "poisson", "limits"])
def case(request):
    options = families.FAMILIES[request.param][0]
    model = mc.MagmaClust(2, **options).fit(families.simulate(request.param, 200), n_init=1)
    return request.param, model, families.simulate(request.param, 400, seed=1)


def test_tail_probabilities_are_uniform_on_data_from_the_model(case):
    found = case[1].outliers(case[2])
    assert kstest(found.individuals["p_value"], "uniform").statistic < 0.09
    assert kstest(found.observations["p_value"], "uniform").statistic < 0.04
    assert found.individuals["outlier"].sum() + found.observations["outlier"].sum() <= 1


def test_a_stranger_is_named_and_nobody_else(case):
    name, model, new = case
    model.predict(new, [7.0])
    stranger = STRANGER.assign(Output=[2.9, 0.1] * 3) if name == "limits" else STRANGER
    batch = pd.concat([new[new["ID"] < 50], stranger])
    for call in (lambda: model.predict(batch, [7.0]), lambda: model.memberships(batch)):
        with pytest.warns(UserWarning, match="No cluster fits ID 9999, so"):
            call()


def test_residuals_agree_with_forecasts_and_with_the_mahalanobis_distance(parts):
    model, own = mc.MagmaClust(1).fit(parts[0]), parts[1][parts[1]["ID"] == 31]
    found = model.outliers(own)
    law = model.predict(None, own).distribution().component_distribution
    error = own["Output"].to_numpy() - law.mean[0].numpy()
    distance = error @ np.linalg.solve(law.covariance_matrix[0].numpy(), error)
    close(found.individuals["p_value"], [chi2.sf(distance, len(own))], 1e-4)


def test_a_value_is_expected_from_the_others_under_the_whole_mixture(fitted, parts):
    own = parts[1][parts[1]["ID"] == 31]
    means = [float(fitted.predict(own.drop(row), own.loc[[row]]).mean) for row in own.index]
    close(fitted.outliers(own, level=1e-12).observations["expected"], means)


def test_one_wild_value_does_not_mark_its_neighbours(fitted, parts):
    frame = parts[0].copy()
    frame.iloc[3, frame.columns.get_loc("Output")] += 30
    found = fitted.outliers(frame)
    assert found.observations.index[found.observations["outlier"]].tolist() == [3]
    assert found.individuals.index[found.individuals["outlier"]].tolist() == [1]
    assert "1 of 300 observations" in repr(found)
