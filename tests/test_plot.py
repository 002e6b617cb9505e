import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.dates import date2num

import magmaclust_torch as mc

from .support import close, labels

AT = np.linspace(0, 10, 40)


@pytest.fixture(autouse=True)
def rendered():
    """Every figure that a test makes must also draw."""
    yield
    for number in plt.get_fignums():
        plt.figure(number).savefig(io.BytesIO(), dpi=30)
    plt.close("all")


def line(ax, label):
    return next(line for line in ax.lines if line.get_label().startswith(label))


def test_a_cluster_keeps_its_colour_and_the_means_are_the_models(fitted, parts):
    _, given = plt.subplots()
    means = mc.plot.mean_processes(fitted, parts[0], AT, ax=given)
    assert means is given
    series, prediction = mc.plot.cohort(parts[0], fitted), fitted.predict(None, AT)
    samples, panels = (
        mc.plot.forecast(prediction, kind="samples"),
        mc.plot.clusters(prediction).child_axes,
    )
    colours = [line(means, f"Cluster {k}").get_color().lower() for k in range(2)]
    assert colours[0] != colours[1]
    assert [to_hex(rgba) for rgba in series.collections[0].get_colors()] == [
        colours[k] for k in labels(fitted)
    ]
    for k in range(2):
        close(line(means, f"Cluster {k}").get_ydata(), fitted.mean_processes(AT).mean[k])
        assert (
            line(samples, f"Cluster {k}").get_color().lower()
            == panels[k].lines[0].get_color().lower()
            == colours[k]
        )
        assert f"{fitted.proportions[k]:.2f}" in panels[k].get_title()


@pytest.mark.parametrize("kind", ["band", "samples", "heatmap"])
def test_a_forecast_shows_its_mean_and_its_points(fitted, parts, kind):
    prediction = fitted.predict(parts[1], AT[::-1])
    ax = mc.plot.forecast(prediction, 32, kind, targets=parts[2])
    close(line(ax, "Mean").get_ydata(), prediction.to_frame().query("ID == 32")["Mean"][::-1])
    for label, part in (("Observed", parts[1]), ("Held out", parts[2])):
        close(line(ax, label).get_xydata(), part[part["ID"] == 32][["Input", "Output"]])


def test_names_stay_text_and_dates_are_dates(parts):
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(30 * parts[0]["Input"], unit="D")
    frame = pd.DataFrame(
        {
            "ID": parts[0]["ID"].map("${}^^$".format),
            "$day^^$": days,
            "$a^^$": parts[0]["Output"],
            "b": parts[0]["Input"] + np.cos(parts[0]["Output"]),
        }
    )
    model = mc.MagmaClust(2).fit(
        mc.Cohort.from_frame(frame, inputs="$day^^$", output=["b", "$a^^$"]), tol=1e-2
    )
    prediction = model.predict(frame, frame)
    mc.plot.calibration(prediction, frame)
    for ax in (
        mc.plot.mean_processes(model, frame, output="$a^^$"),
        mc.plot.forecast(prediction, "$1^^$", output="$a^^$"),
    ):
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("$day^^$", "$a^^$")
        assert (
            date2num(days.min()) - 30
            < ax.get_xlim()[0]
            < ax.get_xlim()[1]
            < date2num(days.max()) + 30
        )
        assert "Jul" in [tick.get_text() for tick in ax.get_xticklabels()]


def test_a_large_cohort_is_sampled_and_says_so(fitted):
    ax = mc.plot.cohort(mc.simulate(10_000, n_points=4), fitted)
    assert len(ax.collections[0].get_segments()) == 400
    assert ax.get_title("right") == "400 of 10,000 individuals"


def test_a_mean_is_not_drawn_far_past_its_members():
    frame = mc.simulate(40, n_clusters=2, seed=5).query("Cluster == 0 or Input < 5")
    panels = mc.plot.members(mc.MagmaClust(2).fit(frame), frame).child_axes
    short, long = sorted(panel.lines[-1].get_xdata().max() for panel in panels)
    assert 4.5 < short < 5.6 < 9 < long


def test_members_and_residuals(fitted, parts):
    at, panels = (
        np.linspace(*fitted.state.fitted.span[0], 300),
        mc.plot.members(fitted, parts[0]).child_axes,
    )
    sizes = [len(panel.collections[0].get_segments()) for panel in panels]
    close(sizes, fitted.diagnostics(parts[0]).clusters["size"])
    upper = fitted.mean_bands(parts[0], at).groupby("Cluster")["Upper"].max()
    close([panel.collections[-1].get_paths()[0].vertices[:, 1].max() for panel in panels], upper)
    assert "known" in mc.plot.mean_processes(fitted).get_legend().get_title().get_text()
    z = mc.plot.residuals(fitted, parts[0]).collections[0].get_offsets()[:, 1]
    close(line(mc.plot.residuals(fitted, parts[0], "normal"), "Observed").get_ydata(), np.sort(z))
    assert 0.85 < z.std() < 1.15


def test_diagnostics(fitted, parts):
    close(mc.plot.history(fitted).lines[0].get_ydata(), fitted.history["elbo"])
    plain = {"likelihood": None, "transform": None, "individual_kernel": "rbf"}
    chosen = mc.select_n_clusters(parts[0], [1, 2, 3], **plain)
    close(mc.plot.selection(chosen).lines[0].get_ydata(), chosen.table["vbic"])
    bars = [bar.get_height() for bar in mc.plot.flow(chosen).patches[:3]]
    close(sorted(bars), sorted([1, *chosen.models[2].diagnostics(parts[0]).clusters["share"]]))
    searched = mc.select_model(parts[0], candidates={"n_clusters": [1, 2]})
    close(line(mc.plot.selection(searched), "Chosen").get_xydata(), [[2, 0]])
    prediction = fitted.predict(*parts[1:])
    covered = line(mc.plot.calibration(prediction, parts[2]), "Output").get_ydata()
    close(covered[80], mc.evaluate(prediction, parts[2], level=0.8)["coverage"].mean())


def test_a_surface_is_for_two_inputs(fitted, parts):
    model = mc.MagmaClust(2).fit(
        mc.Cohort.from_frame(parts[0].assign(Dose=parts[0]["ID"] % 3), inputs=["Input", "Dose"])
    )
    for ax in (None, plt.figure().add_subplot(projection="3d")):
        assert mc.plot.surface(model, 1, ax=ax).get_ylabel() == "Dose"
    for call in (lambda: mc.plot.surface(fitted), lambda: mc.plot.mean_processes(model)):
        with pytest.raises(ValueError, match="`surface` for two inputs"):
            call()


def test_the_animation_adds_a_point_a_frame(fitted, parts, tmp_path):
    _, ax = plt.subplots()
    animation = mc.plot.animate(fitted, parts[1], AT, 31, ax=ax)
    assert len(line(ax, "Observed").get_xdata()) == 1
    animation.save(tmp_path / "forecast.gif", writer="pillow", dpi=30)
    assert len(line(ax, "Observed").get_xdata()) == 6
