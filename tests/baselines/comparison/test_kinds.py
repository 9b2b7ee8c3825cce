import pytest

from baselines.comparison.contenders import parse_contenders
from delay_gym import InputError


@pytest.mark.parametrize(
    ("text", "kind", "in_suite"),
    [
        ("lqr", "controller", "controller"),
        ("mine=tuned-lqr", "tuned", "tuned"),
        ("ppo-history", "agent", "agent"),
        ("math:sin", "object", "trainer"),
        ("folder", "run", None),
        ("mine=model.zip", "model", None),
    ],
)
def test_a_name_gives_the_kind_that_summaries_store_and_is_written_back(text, kind, in_suite, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "folder").mkdir()
    (tmp_path / "model.zip").touch()
    (contender,) = parse_contenders([text], {})
    assert (contender.kind, contender.written) == (kind, text)
    if in_suite:
        assert contender.for_suite(None).kind == in_suite
    else:
        with pytest.raises(InputError, match="made for one task"):
            contender.for_suite(None)
