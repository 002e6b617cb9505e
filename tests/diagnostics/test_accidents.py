"""Wild, far and copied values are named, and do not decide the result."""

import numpy as np
import pandas as pd
import pytest
import torch

import magmaclust_torch as mc
from magmaclust_torch.data.screening import is_wild
from magmaclust_torch.runtime import memory

from ..support import close, long_frame


def two_groups(seed=0, size=30):
    rng, group = np.random.default_rng(seed), np.arange(size)[:, None] % 2
    x = (np.arange(8) + rng.uniform(0, 0.9, (size, 8))) * 1.25
    noise = rng.normal(0, 0.5, (size, 1)) + rng.normal(0, 0.3, x.shape)
    return long_frame(x, 5 * group + 2 * np.sin(x / 2 + group) + noise)


def with_value(value):
    data = two_groups()
    data.loc[13, "Output"] = value
    return data


@pytest.mark.parametrize("value", [1e9, 9999, -999])
def test_a_wild_value_is_named_wherever_data_come_in(value, tmp_path):
    data = with_value(value)
    data.to_csv(path := tmp_path / "data.csv", index=False)
    for read in (
        lambda: mc.Cohort.from_frame(data),
        lambda: mc.Cohort.from_tensors(*(data[c].to_numpy() for c in ("Input", "Output", "ID"))),
        lambda: mc.MagmaClust(1).prepare(data),
        lambda: mc.read_cohort(path),
    ):
        with pytest.warns(UserWarning) as said:  # noqa: PT030
            read()
        assert any(f"wild value {value:.10g} for individual 2" in str(w.message) for w in said)


def test_heavy_tails_are_not_wild_but_both_ends_can_be():
    rng = np.random.default_rng(0)
    samples = [rng.lognormal(0, 1.5, 240) for _ in range(200)] + list(rng.standard_t(2, (200, 240)))
    assert np.mean([is_wild(sample).any() for sample in samples]) < 0.02
    assert np.flatnonzero(is_wild(np.r_[-1e6, 9999, 9999, rng.normal(size=200)])).tolist() == [
        0,
        1,
        2,
    ]
    assert not is_wild(np.r_[np.zeros(200), 1]).any()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("value", "n_clusters"), [(1e9, 1), (9999, 1), (9999, 2), (1e9, 3)])
def test_a_value_that_a_mean_has_absorbed_is_an_outlier(value, n_clusters):
    data = with_value(value)
    table = mc.MagmaClust(n_clusters).fit(data).outliers(data).observations
    assert table["outlier"][13]
    assert table["residual"].abs().idxmax() == 13


@pytest.mark.slow
@pytest.mark.parametrize("value", [1e9, 9999])
def test_the_searches_see_past_a_wild_value(value):
    with pytest.warns(UserWarning, match="wild value"):
        cohort = mc.Cohort.from_frame(with_value(value))
    labels = mc.select_n_clusters(cohort).best.memberships().idxmax(axis=1)
    assert pd.crosstab(labels, labels.index % 2).to_numpy().ravel().tolist() in (
        [15, 0, 0, 15],
        [0, 15, 15, 0],
    )
    new = two_groups(1, 10)
    early = new.groupby("ID").cumcount() < 5
    forecast = mc.select_model(cohort).predict(new[early], new[~early]).mean
    assert np.sqrt(np.mean((forecast.numpy() - new["Output"][~early]) ** 2)) < 0.6


def test_copies_lost_digits_and_two_spellings_are_named():
    data = two_groups()
    for share in (1.0, 0.05):
        with pytest.warns(UserWarning, match=f"{share * 240:.0f} rows are exact copies"):
            mc.Cohort.from_frame(pd.concat([data, data.sample(frac=share, random_state=0)]))
    mc.Cohort.from_frame(pd.concat([data, data.eval("Output = Output + 0.1")]))
    with pytest.warns(UserWarning, match="Subtract a constant"):
        mc.Cohort.from_frame(data.eval("Output = Output + 1e15"))
    sites = data.assign(site=np.where(data["ID"] % 3, "north", "south"))
    sites.loc[sites["ID"] == 2, "site"] = "NORTH"
    for argument in ("effects", "membership", "labels"):
        with pytest.warns(UserWarning, match="both 'NORTH' and 'north'"):
            mc.MagmaClust(3, **{argument: "site"}).prepare(sites)


def test_labels_may_be_true_and_false():
    data = two_groups().eval("ill = ID % 2 == 0")
    data["ill"] = data["ill"].astype(object).where(data["ID"] < 10)
    labels = mc.MagmaClust(2, labels="ill").fit(data).memberships().idxmax(axis=1)
    assert labels.tolist() == [0, 1] * 15


def test_far_covariates_and_observations_are_named():
    data = two_groups().assign(dose=np.linspace(0, 2, 240) % 0.7, age=lambda d: 40 + d["ID"])
    model = mc.MagmaClust(2, effects="dose", membership="age").fit(data)
    one = data.query("ID == 3")
    model.predict(one, one)
    with pytest.warns(UserWarning, match="individual 3, dose = 1000, far outside"):
        model.predict(one, one.assign(dose=1000))
    with pytest.warns(UserWarning, match="individual 3, age = 516, far outside .* 41 to 70"):
        model.memberships(one.eval("age = 12 * age"))
    with pytest.warns(UserWarning, match="individual 3 .* is at Input = 2009"):
        model.memberships(one.eval("Input = Input + 2000"))


def test_bands_check_their_memory_first(monkeypatch):
    data = two_groups(size=60)
    model = mc.MagmaClust(20, inducing=torch.linspace(0, 10, 100)[:, None])
    model.prepare(data, init=np.arange(60) % 20)
    close(model.proportions.sum(), 1)
    monkeypatch.setattr(memory, "available_bytes", lambda device: 2 * 10**8)
    with pytest.raises(ValueError, match=r"would need about 0\.3 GB.*`mean_processes`"):
        model.mean_bands(data, [5.0])
