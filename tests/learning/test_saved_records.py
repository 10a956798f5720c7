"""Records as a historian saves them give what the clean DataFrame gives."""

import numpy as np
import pandas as pd
import pytest

import pyomo_dmpc as dmpc
from dmpc_flowsheets import quadruple_tank

LEVELS, PUMP = ["unit[0].lo", "unit[1].lo"], "unit[0].v[*]"
MODEL = quadruple_tank(50, 5)


@pytest.fixture(scope="module")
def data():
    return dmpc.excite(MODEL, runs=1, samples=40, amplitude=0.5)


def gain(data):
    return dmpc.sobolev_regression(MODEL, data, LEVELS, ["unit[0].pump_gain"])["unit[0].pump_gain"]


def test_dates_and_units_are_converted_to_the_models(data, tmp_path):
    pytest.importorskip("pint")
    saved = data.assign(time=pd.Timestamp("2026-01-31 23:58") + pd.to_timedelta(data["time"], "s"))
    saved["unit[0].lo (mm)"] = 10 * saved.pop("unit[0].lo[*]")
    saved.to_csv(path := tmp_path / "log.csv", sep=";", decimal=",", encoding="utf-16")
    assert gain(path) == pytest.approx(gain(data), rel=1e-9)


@pytest.mark.parametrize("column", [PUMP, "unit[0].lo[*]"])
@pytest.mark.parametrize("marker", [-9999, 1e30, "Bad"])
def test_a_bad_value_is_a_gap(data, column, marker, caplog):
    marked = data.astype({column: type(marker) if marker == 1e30 else object})
    marked.loc[25, column] = marker
    assert gain(marked) == gain(data.assign(**{column: data[column].mask(data.index == 25)}))
    assert f"{marker}" in caplog.text and "in row 25" in caplog.text


def test_an_estimator_names_the_marker_in_an_input(data):
    marked = data.assign(**{PUMP: data[PUMP].mask(data.index == 5, -9999)})
    with pytest.raises(ValueError, match="holds '-9999.0' in row 5"):
        dmpc.estimate(MODEL, marked, dmpc.ExtendedKalmanFilter(LEVELS))


def test_derivatives_of_a_file(tmp_path):
    (path := tmp_path / "log.csv").write_text("Log\ntime;y\ns;m\n0;0\n\n1;1,5\n2;3\n")
    found = dmpc.differentiate(path, "y").dropna(subset="time")
    np.testing.assert_allclose(
        found[["time", "y", "y'"]], [[0, 0, np.nan], [1, 1.5, 1.5], [2, 3, 1.5]]
    )
