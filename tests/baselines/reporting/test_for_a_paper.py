"""The LaTeX tables, the vector figures, and what the first report keeps in view."""

import re
import shutil
import subprocess

import numpy as np
import pytest

import baselines
from baselines.reporting import latex
from baselines.reporting.page import Section

ODD = r"[a]_b & 5% $x^2$ #{~} \input <|> --" + ' "é" αΔ 中\n'


def test_names_stay_text():
    assert latex.escaped(r"*[a]_b&5%$#{}\x") == r"{*}{[}a]\_b\&5\%\$\#\{\}\textbackslash{}x"
    assert latex.escaped("-0.1 [-1e-05, +2] ppo-8 a--b") == "$-$0.1 {[}$-$1e-05, +2] ppo-8 a-{}-b"
    assert latex.escaped("é λ 中\0") == r"é $\lambda$ (U+4E2D)(U+0000)"


def test_a_large_table_is_split_and_loses_no_cell():
    table = [["policy", *(f"task {j}" for j in range(12))]]
    table += [[f"p{i}", *(f"c{i}c{j}" for j in range(12))] for i in range(50)]
    text = latex.as_latex([Section(table, "Title.", keys=1)])
    assert text.count(r"\begin{tabular}") == 4 and len(set(re.findall(r"c\d+c\d+", text))) == 600


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdfLaTeX")
def test_any_name_compiles(tmp_path):
    names = [ODD, "*x", *("".join(map(chr, range(start, start + 8))) for start in range(0, 0x400, 8))]
    text = latex.as_latex([Section([["policy", ODD], *([name, "-1"] for name in names)], ODD, keys=1)])
    document = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{text}\end{{document}}"
    (tmp_path / "a.tex").write_text(document, encoding="utf-8")
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "a.tex"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout[-2000:]


@pytest.mark.pdfs
def test_a_sweep_writes_what_a_paper_needs_and_the_same_again(tmp_path):
    for folder in "ab":
        result = baselines.compare(
            {"my_lqr": "lqr", "pd": "pd"}, vary={"gain": [0.9, 1]}, episodes=4, duration=1, out=tmp_path / folder
        )
    scores = {name: [row["score"] for row in result.summary if row["policy"] == name] for name in ("my_lqr", "pd")}
    assert {row["policy"]: row["iqm"] for row in result.aggregates} == pytest.approx(
        {name: np.mean(each) for name, each in scores.items()}
    )
    table = (tmp_path / "a" / "table.tex").read_text(encoding="utf-8")
    assert r"gain & my\_lqr & pd \\" in table and f"0.9 & {scores['my_lqr'][0]:.3f} " in table
    pictures = sorted((tmp_path / "a").glob("*.png"))
    assert [each.stem for each in pictures] == ["costs", "profile"]
    for drawing in (each.with_suffix(".pdf") for each in pictures):
        content = drawing.read_bytes()
        assert content == (tmp_path / "b" / drawing.name).read_bytes()
        assert b"/FontFile2" in content and b"/Type3" not in content and b"/Subtype /Image" not in content


def test_the_papers_controllers_are_never_folded_away():
    better = {f"lqr {effort}": {"effort": effort} for effort in range(1, 18, 2)}
    policies = dict.fromkeys(better, "lqr") | {name: name for name in ("predictive", "baseline", "pd")}
    text = str(baselines.compare(policies, options=better, episodes=3, duration=8))
    assert {"predictive", "baseline"} <= set(re.findall(r"^1\d +(\w+)", text, re.MULTILINE))
    assert re.search(r"The other scores: .*\bpd 0", text, re.DOTALL)
