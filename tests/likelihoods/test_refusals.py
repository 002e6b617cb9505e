import gpytorch
import numpy as np
import pytest
import torch

import magmaclust_torch as mc
from benchmarks import families

from ..support import as_strangers

BERNOULLI = gpytorch.likelihoods.BernoulliLikelihood()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "gamma"}, "`likelihood` must be one of"),
        ({"likelihood": 3}, "`likelihood` must be one of"),
        ({"transform": "exp"}, "`transform` must be one of"),
        ({"transform": torch.distributions.AbsTransform()}, "not a bijection"),
        ({"transform": "logit", "limits": (0, None)}, "needs both `limits`"),
        ({"likelihood": "poisson", "transform": "log"}, '"poisson".*no `transform`'),
        ({"likelihood": "poisson", "limits": (0, 2.5)}, "must be counts"),
        (
            {"likelihood": "poisson", "individual_kernel": "rbf + varying(noise)"},
            r"varying\(noise\)",
        ),
        ({"likelihood": BERNOULLI, "limits": (0, 1)}, "BernoulliLikelihood.*`limits`"),
        ({"likelihood": gpytorch.likelihoods.SoftmaxLikelihood(2, 3)}, "not one-dimensional"),
        (
            {"likelihood": gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.ones(3))},
            "noise_variance=",
        ),
        ({"limits": (3, 1)}, "floor and a higher ceiling"),
        ({"limits": 30}, "floor and a higher ceiling"),
        ({"limits": (0, np.nan)}, "floor and a higher ceiling"),
        ({"likelihood": ["poisson"] * 2, "limits": [(0, 5)] * 3}, "lists 2 entries"),
    ],
)
def test_what_cannot_work_is_refused_at_construction(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mc.MagmaClust(**options)


@pytest.mark.parametrize(
    ("name", "wrong", "remedy"),
    [
        ("poisson", -1, "takes counts"),
        ("negative_binomial", 2.5, "takes counts"),
        ("bernoulli", 2, "Recode"),
        ("log", 0, r"limits=\(0, None\)"),
        ("sqrt", -1, '"learnt"'),
        ("logit", 101, "change `limits`"),
        ("limits", 3.5, "change `limits`"),
    ],
)
@as_strangers
def test_an_impossible_value_is_named_with_its_row(name, wrong, remedy):
    frame = families.simulate(name, 12, 4).astype({"Output": float}).rename(lambda row: row + 100)
    model = mc.MagmaClust(1, **families.FAMILIES[name][0]).fit(frame, tol=1e-2)
    before = model.predict(frame, [1.0]).to_frame()
    bad = frame.copy()
    bad.loc[109, "Output"] = wrong
    for call in (
        model.fit,
        model.e_step,
        model.elbo,
        model.log_prob,
        lambda data: model.partial_fit(data, 50),
        lambda data: model.predict(data, [1.0]),
        lambda data: mc.evaluate(model.predict(None, data), data),
    ):
        with pytest.raises(ValueError, match=rf"{wrong} for individual 3 \(row 109\).*{remedy}"):
            call(bad[::-1])
    assert model.predict(frame, [1.0]).to_frame().equals(before)


def test_ordinal_levels():
    frame = families.simulate("ordinal", 20, 4)
    scaled = frame[frame["Output"] != 3].assign(Output=lambda rows: 10 * rows["Output"])
    model = mc.MagmaClust(1, likelihood="ordinal").fit(scaled, tol=1e-2)
    assert model.log_prob(scaled.assign(Output=30)).isfinite().all()
    with pytest.raises(ValueError, match="levels are 10, 20, 30, 40, 50.*`limits`"):
        model.log_prob(scaled.assign(Output=60))
    with pytest.raises(ValueError, match="2 to 101 levels"):
        model.fit(families.simulate("gaussian", 30))


@pytest.mark.parametrize("flag", ["under", 1, True])
def test_an_unclear_flag_is_refused(flag):
    frame = families.simulate("gaussian", 3, 2).assign(Flag=[None, "", "below", flag, None, None])
    with pytest.raises(ValueError, match=r"'Flag'.*individual 2 \(row 3\).*\"below\" or \"above\""):
        mc.Cohort.from_frame(frame, censored="Flag")


def test_columns_that_a_family_cannot_use_are_refused():
    frame = families.simulate("bernoulli", 6, 3).assign(Known=0.1, Flag="below")
    with pytest.raises(ValueError, match="poisson takes no known noise"):
        mc.MagmaClust(1, likelihood="poisson").fit(
            mc.Cohort.from_frame(frame, noise_variance="Known")
        )
    with pytest.raises(ValueError, match="takes no censored values"):
        mc.MagmaClust(1, likelihood=BERNOULLI).fit(mc.Cohort.from_frame(frame, censored="Flag"))
    with pytest.raises(ValueError, match="`censored` needs a number"):
        mc.Cohort.from_tensors([0, 1], [1, 2], [1, 1], censored=np.array([True, False]))
