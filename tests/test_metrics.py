import numpy as np
import pytest
from scipy.stats import norm

import magmaclust_torch as mc

from .support import close


def test_scores_equal_their_definitions(fitted, parts):
    _, observed, targets = parts
    prediction = fitted.predict(observed[::6], targets)
    scores = mc.evaluate(prediction, targets[::-1], level=0.6)
    assert list(scores) == ["mse", "nlpd", "crps", "coverage", "wcic", "skill_last", "skill_mean"]

    mixture, table = prediction.to_frame(0.6), prediction.to_frame(0.6, by_cluster=True)
    weights, means, variances, lower, upper = (
        table[c].to_numpy().reshape(-1, 2) for c in ("Proba", "Mean", "Var", "Lower", "Upper")
    )
    y, z = targets["Output"].to_numpy(), np.linspace(-60, 120, 90_001)
    cdf = (weights[..., None] * norm.cdf(z, means[..., None], np.sqrt(variances)[..., None])).sum(1)
    expected = mixture[["ID"]].assign(
        mse=(mixture["Mean"] - y) ** 2,
        nlpd=-np.log((weights * norm.pdf(y[:, None], means, np.sqrt(variances))).sum(1)),
        crps=((cdf - (z >= y[:, None])) ** 2).sum(1) * (z[1] - z[0]),
        coverage=(mixture["Lower"] <= y) & (y <= mixture["Upper"]),
        wcic=(weights * ((lower <= y[:, None]) & (y[:, None] <= upper))).sum(1),
    )
    close(scores.loc[:, :"wcic"], expected.groupby("ID").mean(), 2e-3)
    assert not np.allclose(scores["coverage"], scores["wcic"])
    close(-prediction.log_prob(y), expected["nlpd"])


def test_skill_is_the_share_of_a_plain_forecasts_error_that_is_removed(fitted, parts):
    _, observed, targets = parts
    scores = mc.evaluate(fitted.predict(observed, targets), targets).mean()
    last = targets["ID"].map(observed.groupby("ID")["Output"].last())
    for name, guess in (("last", last), ("mean", fitted.predict(None, targets).mean.numpy())):
        close(
            scores[f"skill_{name}"], 1 - scores["mse"] / ((targets["Output"] - guess) ** 2).mean()
        )
    unmeasured = mc.evaluate(fitted.predict(None, targets), targets).mean()
    close(unmeasured[["skill_last", "skill_mean"]], 0)


def test_a_forecast_far_from_the_training_inputs_brings_a_warning(fitted):
    with pytest.warns(UserWarning, match="reaches Input = 365, far outside the training range"):
        fitted.predict(None, [5.0, 365.0])


def test_a_target_without_a_forecast_is_an_error(fitted, parts):
    _, observed, targets = parts
    with pytest.raises(ValueError, match="1 targets have no forecast.*'ID': 31"):
        mc.evaluate(fitted.predict(observed, targets[1:]), targets)
    with pytest.raises(ValueError, match="no forecast"):
        mc.evaluate(fitted.predict(observed, targets), targets.assign(ID=0))
