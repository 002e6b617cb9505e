"""Every public function and method explains its arguments and its result, with a true example."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest

import magmaclust_torch as mc


def public():
    names = {name: getattr(mc, name) for name in mc.__all__ if name != "plot"}
    names |= {f"plot.{name}": getattr(mc.plot, name) for name in mc.plot.__all__}
    for name, value in names.items():
        yield pytest.param(value, id=name)
        for member in vars(value) if inspect.isclass(value) else ():
            method = getattr(value, member)
            is_ours = callable(method) and method.__module__.startswith("magmaclust_torch")
            if is_ours and not member.startswith("_"):
                yield pytest.param(method, id=f"{name}.{member}")


@pytest.mark.parametrize("value", list(public()))
def test_a_docstring_is_complete_and_its_example_runs(value, tmp_path, monkeypatch):
    text, signature = inspect.getdoc(value), inspect.signature(value)
    # Users do not construct results, and the estimator's arguments are the model's.
    if value not in (mc.Cohort, mc.Prediction, mc.Selection, mc.MagmaClustEstimator):
        described = set(re.findall(r"^    (\w+): ", text.partition("Args:")[2], re.MULTILINE))
        assert set(signature.parameters) - {"self"} <= described
    assert inspect.isclass(value) or signature.return_annotation == "None" or "Returns:" in text

    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {}, value.__name__, None, None)
    result = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert result.attempted > 1
    assert not result.failed
