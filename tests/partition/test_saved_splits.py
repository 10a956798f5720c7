import json
from pathlib import Path

import pytest
from support import chain, close, cost, decompose, reference, snapshot, solve
from test_splits import members

import pyomo_dmpc as dmpc
from dmpc_flowsheets import cstr_train, quadruple_tank, reactor_separator

SAMPLE = Path(__file__).parents[1] / "data" / "split-version-1.json"


def layout(model):
    copies = [list(subsystem.copy) for subsystem in model.dmpc.subsystem.values()]
    return list(model.dmpc.subsystem), members(model), copies


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (chain, {}),
        (reactor_separator, {"method": "rtaga"}),
        (reactor_separator, {"method": "community", "trajectories": False}),
        (cstr_train, {"method": "time"}),
        (cstr_train, {"method": "community"}),
    ],
)
def test_a_saved_split_fits_a_rebuilt_model(build, options, tmp_path):
    first, second, third = build(), build(), build()
    compared = dmpc.compare_splits(first, {"it": options}).save(tmp_path / "compared.json")
    decompose(first, **options)
    decompose(second, split=first.dmpc.save(tmp_path / "split.json"))
    decompose(third, split=compared)
    assert layout(second) == layout(third) == layout(first)


def test_version_1_opens_and_fits_another_horizon():
    m = quadruple_tank(60, 6)
    decompose(m, split=SAMPLE)
    assert list(m.dmpc.subsystem) == ["unit[0]", "unit[1]"]
    assert len(m.dmpc.coupling) == 24
    solve(m)
    assert cost(m) == close(reference(quadruple_tank(60, 6)))


def by_hand(**changes):
    subsystems = {"Kühler": {"blocks": ["unit[0]"]}, "rest": {"blocks": ["unit[1]", "unit[2]"]}}
    content = {"format": "pyomo-dmpc split", "version": 1, "subsystems": subsystems} | changes
    return json.dumps(content, indent=1, ensure_ascii=False)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le"])
def test_a_file_from_any_editor(encoding, tmp_path):
    (tmp_path / "split.json").write_bytes(by_hand().replace("\n", "\r\n").encode(encoding))
    m = chain()
    decompose(m, split=str(tmp_path / "split.json"))
    assert list(m.dmpc.graph().edges) == [("Kühler", "rest")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (by_hand().replace("unit[1]", "pump").replace("[2]", "[7]"), r"2 .*'pump', 'unit\[7\]'"),
        (by_hand(subsystems={"a": {"blocks": ["unit[0]"]}}), r"leaves out 2.*'unit\[1\].balance'"),
        (by_hand().replace("unit[1]", "unit[0]"), r"'unit\[0\]' is listed twice"),
        (by_hand().replace("Kühler", "rest"), "'rest' stands twice"),
        (by_hand().replace("blocks", "block"), "faulty subsystem 'Kühler'"),
        (by_hand(version=2), "version 2.*Upgrade"),
        (by_hand()[:-1], "not valid JSON.*line"),
        ("[]", 'lacks "format"'),
        (by_hand().encode("cp1252"), "unknown encoding in line 5"),
        (None, "Cannot read.*Check the path"),
    ],
    ids=range(10),
)
def test_a_file_that_does_not_fit(text, message, tmp_path):
    if text is not None:
        (tmp_path / "split.json").write_bytes(text.encode() if isinstance(text, str) else text)
    m = chain()
    before = snapshot(m)
    with pytest.raises(ValueError, match=message):
        decompose(m, split=tmp_path / "split.json")
    assert snapshot(m) == before
