import os

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score

import magmaclust_torch as mc
from magmaclust_torch.fitting.fit_in_progress import Fit

from . import children
from .support import SHARINGS, close, labels, long_frame, sharing_name, truth, value


@pytest.mark.parametrize("options", SHARINGS, ids=sharing_name)
def test_clusters_are_found_and_numbered_by_size(options, device):
    frame = mc.simulate(45, 3, 15, seed=4, grid_size=40)
    model = mc.MagmaClust(3, **options).to(device).fit(frame)
    assert model.converged
    assert adjusted_rand_score(truth(frame), labels(model)) > 0.9
    assert (model.proportions.diff() <= 1e-6).all()
    close(model.memberships().mean(), model.proportions)
    close(model.elbo(frame), model.history["elbo"].iloc[-1])


def test_parameters_are_recovered():
    rng, x = np.random.default_rng(0), np.linspace(0, 10, 25)
    covariance = 2.0 * np.exp(-((x[:, None] - x) ** 2) / (2 * 1.5**2)) + 0.1 * np.eye(25)
    y = rng.multivariate_normal(5 * np.sin(x), covariance, 400)
    model = mc.MagmaClust(1).fit(long_frame(x, y))
    found = [
        value(model, "individual", name)[0]
        for name in ("rbf.outputscale", "rbf.lengthscale", "likelihood.noise")
    ]
    np.testing.assert_allclose(found, [2.0, 1.5, 0.1], rtol=0.1)
    assert np.abs(model.mean_processes(x).mean[0].numpy() - 5 * np.sin(x)).max() < 0.25


def test_one_far_input_does_not_spoil_the_start(parts, fitted):
    model = mc.MagmaClust(2).fit(pd.concat([parts[0], parts[0][:1].assign(Input=1e4)]))
    close(*(value(m, "individual", "rbf.lengthscale") for m in (model, fitted)), 0.05)


@pytest.mark.slow
def test_other_starts_escape_a_local_optimum():
    gains = []
    for seed in range(8):
        frame = mc.simulate(50, 5, 20, common_grid=True, seed=seed)
        one, auto, oracle = (
            mc.MagmaClust(5).fit(frame, **options).history["elbo"].iloc[-1]
            for options in ({"n_init": 1}, {}, {"init": truth(frame)})
        )
        assert auto > one - 0.5
        assert auto > oracle - 3
        gains.append(auto - one)
    assert max(gains) > 3


@pytest.mark.parametrize("form", ["series", "dict", "array", "text", "table", "tensor"])
def test_init_names_the_clusters(parts, form):
    known = truth(parts[0])
    known = known if known.mean() > 0.5 else 1 - known  # The smaller cluster comes first.
    init = {
        "series": known[::-1],
        "dict": known.to_dict(),
        "array": known.to_numpy(),
        "text": known.map({0: "a", 1: "b"}),
        "table": pd.get_dummies(known)[::-1],
        "tensor": torch.eye(2)[known.tolist()],
    }[form]
    assert (labels(mc.MagmaClust(2).fit(parts[0], init=init)) == known).mean() > 0.9


@pytest.mark.parametrize(
    ("prior_mean", "expected"),
    [(7.5, [7.5, 7.5]), (0, [0, 0]), ([30.0, 10.0], [30, 10])],
)
def test_a_fixed_prior_mean_is_what_remains_far_from_the_data(parts, prior_mean, expected):
    close(
        mc.MagmaClust(2, prior_mean=prior_mean).fit(parts[0]).mean_processes([1e6]).mean[:, 0],
        expected,
    )


@pytest.mark.parametrize("mean_params", ["shared", "cluster"])
def test_a_gpytorch_mean_is_learnt(mean_params):
    rng, x = np.random.default_rng(0), np.linspace(0, 10, 12)
    torch.manual_seed(0)
    model = mc.MagmaClust(1, prior_mean=gpytorch.means.LinearMean(1), mean_params=mean_params)
    model.fit(long_frame(x, 3 * x + 100 + rng.normal(size=(30, 12))), tol=1e-7)
    np.testing.assert_allclose(model.mean_processes([100.0]).mean.item(), 400, rtol=0.03)


def test_an_empty_cluster_is_reported_and_harmless():
    frame = long_frame(np.arange(8.0), np.random.default_rng(0).normal(size=(12, 8)))
    with pytest.warns(UserWarning, match=r"Clusters \[1\] are empty"):
        model = mc.MagmaClust(2).fit(frame, init=np.zeros(12, dtype=int))
    assert np.isfinite(model.predict(frame, [1.5]).to_frame(by_cluster=True).to_numpy(float)).all()
    assert np.isfinite(model.vbic())


def test_too_few_iterations_warn_at_the_callers_line(parts):
    with pytest.warns(ConvergenceWarning, match="max_iter") as caught:
        model = mc.MagmaClust(2).fit(parts[0], max_iter=1, tol=0)
    assert caught[0].filename == __file__
    assert not model.converged
    assert len(model.history) == 1


def test_progress_goes_to_stderr_when_asked(parts, capsys):
    mc.MagmaClust(2).fit(parts[0])
    assert capsys.readouterr() == ("", "")
    mc.MagmaClust(2).fit(parts[0], progress=True)
    out, err = capsys.readouterr()
    assert out == ""
    assert "elbo=" in err


def test_the_callback_sees_a_usable_model_and_can_stop(parts):
    seen = []

    def callback(model):
        seen.append(model.elbo(parts[0]).item())
        return len(seen) == 2

    model = mc.MagmaClust(2).fit(parts[0], tol=0, callback=callback)
    close(seen, model.history["elbo"])
    assert len(seen) == 2


@pytest.mark.parametrize("options", SHARINGS[::2] + SHARINGS[1:2], ids=sharing_name)
def test_ctrl_c_leaves_the_last_complete_iteration(parts, options, monkeypatch):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    def arm(model):  # The third iteration is cut short after its M-step.
        if len(model.history) == 2:
            monkeypatch.setattr(Fit, "has_settled", interrupt)

    training = parts[0].query("ID <= 12")
    expected = mc.MagmaClust(2, **options).fit(
        training, n_init=1, tol=0, callback=lambda m: len(m.history) == 2
    )
    model = mc.MagmaClust(2, **options)
    with pytest.raises(KeyboardInterrupt):
        model.fit(training, n_init=1, tol=0, callback=arm)
    assert model.history.equals(expected.history)
    close(model.predict(*parts[1:]).mean, expected.predict(*parts[1:]).mean, 1e-10)


def test_a_failure_halfway_leaves_a_fitted_model_as_it_was(parts):
    model = mc.MagmaClust(2, individual_params="individual").fit(parts[0])
    before, table = model.predict(*parts[1:]).to_frame(), model.hyperparameters()
    other = mc.Cohort.from_frame(
        mc.simulate(10, n_points=5).assign(Dose=1.0), inputs=["Input", "Dose"]
    )
    for data in (other, mc.simulate(10, n_points=5)):
        with pytest.raises(ZeroDivisionError):
            model.fit(data, callback=lambda model: 1 / 0)
        assert model.predict(*parts[1:]).to_frame().equals(before)
        assert model.hyperparameters().equals(table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_init": 0}, "n_init"),
        ({"max_iter": -1}, "max_iter"),
        ({"tol": float("nan")}, "tol"),
        ({"seed": "a"}, "seed"),
        ({"progress": "yes"}, "progress"),
        ({"init": [0, 1]}, "30 individuals"),
        ({"init": np.arange(30) % 3}, "3 labels"),
        ({"init": np.ones((30, 2))}, "add up to 1.*individual 1"),
        ({"init": pd.Series(0, index=range(30))}, "indexed by ID.*individual 30"),
    ],
)
def test_bad_options_are_named(parts, options, message):
    with pytest.raises(ValueError, match=message):
        mc.MagmaClust(2).fit(parts[0], **options)


@pytest.mark.parametrize(
    "options",
    [
        {"n_clusters": 0},
        {"n_clusters": 2.5},
        {"mean_params": "individual"},
        {"inducing": "all"},
        {"inducing": 0},
        {"prior_mean": [1, 2]},
        {"prior_mean": np.nan},
    ],
)
def test_bad_model_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        mc.MagmaClust(**options)


def test_an_unfitted_model_says_so(parts):
    model = mc.MagmaClust()
    for call in (
        lambda: model.predict(parts[1], [1.0]),
        lambda: model.mean_processes([1.0]),
        lambda: model.elbo(parts[0]),
        lambda: model.e_step(parts[0]),
        lambda: model.proportions,
        model.memberships,
        model.hyperparameters,
        model.vbic,
    ):
        with pytest.raises(ValueError, match="not fitted"):
            call()
    assert "not fitted" in repr(model)


def test_the_summary_says_what_was_fitted(fitted):
    text = fitted.summary()
    for part in (
        "30 individuals",
        "Converged",
        "Certainty",
        f"{fitted.likelihood.noise.item():.4g}",
    ):
        assert part in text
    assert f" {(labels(fitted) == 0).sum()} " in text
    assert repr(fitted) == text


def killed_fit(frame, sharing, path, n_threads):
    torch.set_num_threads(n_threads)  # So that it rounds as the test's own process does.
    mc.MagmaClust(3, individual_params=sharing).fit(
        frame,
        tol=1e-9,
        checkpoint=path,
        checkpoint_every=2,
        callback=lambda model: len(model.history) == 3 and os._exit(9),
    )


@pytest.mark.parametrize("sharing", ["shared", "individual"])
@pytest.mark.slow
def test_a_killed_run_resumes_to_the_uninterrupted_result(tmp_path, sharing):
    frame, path = mc.simulate(40, n_points=10, seed=2, grid_size=None), tmp_path / "run.pt"
    children.run((killed_fit, frame, sharing, path, torch.get_num_threads()), statuses=(9,))
    whole = mc.MagmaClust(3, individual_params=sharing).fit(frame, tol=1e-9)
    seen = []
    resumed = mc.MagmaClust(3, individual_params=sharing)
    resumed.fit(
        frame, tol=1e-9, checkpoint=path, callback=lambda model: seen.append(len(model.history))
    )
    assert seen[0] == 3
    close(resumed.history["elbo"][:4], whole.history["elbo"][:4], 1e-9)
    close(resumed.predict(frame[:5], [1.0, 9.0]).mean, whole.predict(frame[:5], [1.0, 9.0]).mean)
    with pytest.raises(ValueError, match="other data or options"):
        mc.MagmaClust(3, individual_params=sharing).fit(frame[1:], tol=1e-9, checkpoint=path)
