import gpytorch
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold

import magmaclust_torch as mc

from ..support import close
from .cases import frame_of, waves

DATA = frame_of(*waves(size=30, shares=(0.5, 0.5)))
FORMS = {
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
    "lazy": lambda frame: pl.DataFrame(frame.to_dict("list")).lazy(),
    "arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "ID as index": lambda frame: frame.set_index("ID"),
    "two levels": lambda frame: frame.set_index(["ID", "Input"]),
    "unnamed levels": lambda frame: frame.set_index(["ID", "Input"]).rename_axis([None, None]),
    "series": lambda frame: frame.set_index(["ID", "Input"])["Output"],
}


def test_a_grid_search_by_individual_finds_the_clusters():
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.ConstantKernel())
    estimator = mc.MagmaClustEstimator(individual_kernel=kernel, n_init=1, tol=1e-2, id="Who")
    table = DATA.rename(columns={"ID": "Who"}).sample(frac=1, random_state=0)
    search = GridSearchCV(estimator, {"n_clusters": [1, 2]}, cv=GroupKFold(2))
    best = search.fit(table, groups=table["Who"]).best_estimator_
    assert best.n_clusters == 2
    assert kernel.raw_outputscale == 0
    close(best.score(table), best.model_.log_prob(table).sum() / len(table))
    close(best.score(table.drop(columns="Output"), table["Output"]), best.score(table))
    close(best.predict(table), best.model_.memberships().idxmax(axis=1)[table["Who"]])
    with pytest.raises(NotFittedError):
        clone(best).score(table)


@pytest.mark.parametrize("form", FORMS)
def test_other_tables_are_read_as_frames_are(form, fitted, parts):
    convert = FORMS[form]
    observed, targets = (part[["ID", "Input", "Output"]] for part in parts[1:])
    expected = mc.evaluate(fitted.predict(observed, targets), targets)
    prediction = fitted.predict(convert(observed), convert(targets))
    assert len(prediction.to_frame()) == len(targets)
    close(mc.evaluate(prediction, convert(targets)), expected, 0)
    close(mc.Cohort.from_frame(convert(DATA)).y, DATA["Output"], 0)


def test_the_names_of_an_index_and_the_types_of_polars_are_kept():
    named = DATA.set_axis(["child", "age", "kg"], axis=1).set_index(["child", "age"])
    model = mc.MagmaClust(1).prepare(named)
    assert list(model.predict(named[:3], named.index[3:5]).to_frame())[:2] == ["child", "age"]
    when = pd.to_datetime(["2020-03-01 12:00", "2020-04-01 12:00"]).tz_localize("Europe/Paris")
    frame = pd.DataFrame({"ID": ["a", "b"], "Input": when, "Output": [1.0, 2.0]})
    table = pl.from_pandas(frame).with_columns(pl.col("ID").cast(pl.Categorical))
    assert mc.Cohort.from_frame(table).to_frame().equals(mc.Cohort.from_frame(frame).to_frame())
