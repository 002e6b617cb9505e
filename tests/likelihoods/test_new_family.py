"""The recipe in CONTRIBUTING.md is all that a new likelihood needs."""

import numpy as np
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

import magmaclust_torch as mc
from benchmarks import families
from magmaclust_torch.likelihoods import options
from magmaclust_torch.likelihoods.discrete import Discrete
from magmaclust_torch.likelihoods.family import Family

from ..support import close, labels, split, truth, value


class Gamma(Family):
    """An amount of mean exp(g), whose squared coefficient of variation is the noise."""

    name, description, ratio_name, has_noise = "gamma", "is a positive amount", "ratio", True

    def refuses(self, y):
        return [(y <= 0, "Amounts must be positive. Correct the value.")]

    def log_prob(self, u, g, noise):
        return torch.distributions.Gamma(1 / noise, (-g).exp() / noise, False).log_prob(u)

    def response(self, g):
        return g.exp()

    def dispersion(self, g, noise):
        return noise * (2 * g).exp()

    def sample(self, g, noise, truncate_scales=False):
        return torch.distributions.Gamma(1 / noise, (-g).exp() / noise).sample()

    def first_site(self, u, noise):
        return u.log(), noise.expand(torch.broadcast_shapes(u.shape, noise.shape))


class Binomial(Discrete):
    """Successes in ten trials, with log odds g."""

    name, description, largest = "binomial", "counts successes", 10

    def refuses(self, y):
        return [((y < 0) | (y > 10) | (y % 1 != 0), "Successes are 0 to 10. Correct the value.")]

    def log_prob(self, u, g, noise):
        return torch.distributions.Binomial(10, logits=g, validate_args=False).log_prob(u)

    def response(self, g):
        return 10 * g.sigmoid()

    def dispersion(self, g, noise):
        return 10 * g.sigmoid() * (-g).sigmoid()

    def sample(self, g, noise, truncate_scales=False):
        return torch.distributions.Binomial(10, logits=g).sample()

    def first_site(self, u, noise):
        return ((u + 0.5) / (10.5 - u)).log(), 1 / (u + 0.5) + 1 / (10.5 - u)

    def log_threshold(self, u, t, noise):
        return self.log_prob(u, t, noise) + (10 - u).log() + torch.nn.functional.logsigmoid(t)

    def threshold_site(self, u, noise):
        return ((u + 1) / (10 - u)).log(), (1 / (u + 1) + 1 / (10 - u)).sqrt()


DRAWS = {
    Gamma: lambda g, rng: rng.gamma(5, np.exp(g) / 5),
    Binomial: lambda g, rng: rng.binomial(10, 1 / (1 + np.exp(-g))),
}


@pytest.mark.parametrize("family", DRAWS, ids=lambda family: family.name)
@pytest.mark.slow
def test_a_new_family_works_everywhere(family, monkeypatch, tmp_path):
    monkeypatch.setitem(options.FAMILIES, family.name, family)
    monkeypatch.setitem(families.FAMILIES, family.name, ({}, DRAWS[family]))
    data = families.simulate(family.name, 70).eval("dose = ID % 3")
    training, observed, targets = split(data, 50, 4)
    model = mc.MagmaClust(2, likelihood=family.name, effects="dose").fit(training, n_init=1)
    assert adjusted_rand_score(truth(training), labels(model)) > 0.9
    if family.has_noise:
        close(value(model, "individual", "likelihood.noise"), 0.2, 0.04)

    prediction = model.predict(observed, targets)
    assert mc.evaluate(prediction, targets)["coverage"].mean() > 0.88
    torch.manual_seed(0)
    close(prediction.distribution(51).sample((4000,)).mean(0), prediction.mean[:4], 0.06)
    assert not model.outliers(training).individuals["outlier"].any()
    model.save(tmp_path / "model.pt")
    close(mc.load(tmp_path / "model.pt").predict(observed, targets).mean, prediction.mean)
    assert family.description in mc.write_report(model, training, tmp_path / "a.html").read_text()
    with pytest.raises(ValueError, match="Correct the value"):
        model.predict(observed.assign(Output=-1), targets)
