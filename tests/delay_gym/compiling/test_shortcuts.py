import numba
import numpy as np
import pytest
from numba.core import errors, types

from delay_gym.compiling.kernels import stage


def test_one_operator_keeps_its_meaning_for_each_type():
    @stage
    def mixed(row, k):
        return row[k] // 2, row[k] / 2, row[k] + 1, row[k] + 1.5, row[k] > 0, row[1:][k]

    compiled = numba.njit(lambda row: mixed(row, 0))
    for row in (np.array([-7, 3]), np.array([-7.5, 3.0]), np.array([2**53 + 2, 1])):
        assert compiled(row) == tuple(each.item() for each in mixed.py_func(row, 0))


def test_numba_is_left_as_it_was_even_by_a_stage_that_fails():
    broken = stage(lambda row: row[0, 0])
    with pytest.raises(errors.TypingError):
        numba.njit(lambda row: broken(row))(np.zeros(1))
    assert types.Function.get_call_type is types.BaseFunction.get_call_type
