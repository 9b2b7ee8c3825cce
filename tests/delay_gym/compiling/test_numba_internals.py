import re
import subprocess
import sys
from pathlib import Path

import pytest

import delay_gym
from delay_gym.compiling import kernels

PRIVATE = re.compile(r"numba\.(core|np|cpython)\b|\b_nrt\b|no_c\w+_wrapper|make_array|\.stats\.")


def test_one_file_uses_numbas_private_parts():
    sources = Path(delay_gym.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if PRIVATE.search(path.read_text())] == ["numba_internals.py"]


def test_a_numba_that_lacks_a_part_is_named():
    program = "import numba.np.arrayobj as module; del module.populate_array; import delay_gym.env"
    last = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr.splitlines()[-1]
    assert re.match(r"ImportError: delay_gym cannot compile with Numba \d.*pip install 'numba", last)


def test_a_numba_that_lacks_an_option_is_named(monkeypatch):
    monkeypatch.setitem(kernels._OPTIONS, "_gone", False)
    with pytest.raises(ImportError, match="internals may have changed"):
        kernels.entry_point(lambda: 0, ())
