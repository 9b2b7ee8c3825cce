"""Every public name is in the API reference, and its docstring is enough to call it."""

import doctest
import inspect
import re
from pathlib import Path

import pytest

import baselines
import delay_gym
from baselines.learning.networks import one_thread

MODULES = {
    delay_gym: delay_gym.__all__,
    delay_gym.wrappers: delay_gym.wrappers.__all__,
    delay_gym.wrappers.vector: ["DelayAction"],
    baselines: dir(baselines),
    baselines.theory: baselines.theory.__all__,
}
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module, names in MODULES.items()
    for name in names
    if not inspect.ismodule(getattr(module, name))
}


def section(name, title):
    found = re.search(rf"^{title}:\n((?:    .*\n|\n)+)", inspect.getdoc(PUBLIC[name]) + "\n", re.MULTILINE)
    return found[1] if found else ""


def entries(text):
    return {
        name.strip("*") for names in re.findall(r"^    ([\w*, ]+):", text, re.MULTILINE) for name in names.split(", ")
    }


def test_the_reference_lists_exactly_the_public_names():
    page = (Path(__file__).parents[2] / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^   ~?((?:baselines|delay_gym)\.\S+)$", page, re.MULTILINE)) == sorted(PUBLIC)


@pytest.mark.parametrize("name", [name for name in PUBLIC if name != "delay_gym.InputError"])
def test_the_docstring_has_each_parameter_and_the_result(name):
    # Users do not make a result themselves, so its class lists what it holds.
    if inspect.isclass(PUBLIC[name]) and not section(name, "Args"):
        assert entries(section(name, "Attributes"))
        return
    assert set(inspect.signature(PUBLIC[name]).parameters) <= entries(section(name, "Args"))
    assert inspect.isclass(PUBLIC[name]) or section(name, "Returns")


@pytest.mark.parametrize("name", PUBLIC)
@one_thread()
@pytest.mark.usefixtures("brief_tuning")
def test_the_docstrings_example_runs_alone(name, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(section(name, "Example"), {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(example)
    assert (failed, attempted > 0) == (0, True)
