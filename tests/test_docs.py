"""The manual's examples run, and its option tables are complete."""

import re
from pathlib import Path

import pyomo.environ as pyo
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = [
    pytest.param(code, id=f"{page.stem}-{number}")
    for page in PAGES
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S))
]


@pytest.mark.parametrize("code", EXAMPLES)
def test_an_example_runs_without_a_warning(code, caplog, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code, {"__name__": "example"})
    assert [r.getMessage() for r in caplog.records if r.name == "pyomo.dmpc"] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_to_pages(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists()


@pytest.mark.parametrize(
    ("name", "pages"),
    [
        ("lyapunov_bilevel", ["lyapunov", "flexibility"]),
        ("lyapunov_stochastic", ["lyapunov-design"]),
        *(
            (name, ["solvers"])
            for name in ("ipopt", "ellada", "newton", "decentralized", "noncooperative")
        ),
        *((name, ["solvers", "networks"]) for name in ("admm", "augmented_lagrangian")),
        *((name, ["solvers", "cooperative"]) for name in ("cooperative", "interaction_prediction")),
    ],
)
def test_every_option_is_documented(name, pages):
    from pyomo.contrib.solver.common.config import SolverConfig

    ours = set(pyo.SolverFactory(f"dmpc.{name}").config) - set(SolverConfig()) - {"writer_config"}
    text = "".join((ROOT / "docs" / f"{page}.md").read_text("utf-8") for page in pages)
    listed = " ".join(re.findall(r"^\| (.*?) \|", text, re.M))
    assert [option for option in ours if f"`{option}`" not in listed] == []
