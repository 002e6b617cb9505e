import pytest

from ..children import two_ranks
from ..support import close
from .rank import CASES, main, train


@pytest.mark.slow
def test_two_ranks_give_the_result_of_one_process(tmp_path):
    first, second = two_ranks(main, tmp_path)
    expected = {name: train(*case) for name, case in CASES.items()}
    expected["own shares"] = train({}, 32, prepared=slice(20))
    for name, values in expected.items():
        close(first[name], values, 1e-5)
        close(second[name], first[name], 1e-10)
    assert "whole cohort on every rank" in first["refused"] == second["refused"]
