"""Draws the README's figure, into docs/closed-loop.png."""

from pathlib import Path

import pyomo_dmpc as dmpc
from dmpc_flowsheets import quadruple_tank

m = quadruple_tank()
solvers = ["dmpc.ipopt", "dmpc.ellada", "dmpc.noncooperative", "dmpc.decentralized"]
comparison = dmpc.compare([dmpc.Controller(m, solver=name) for name in solvers], steps=60)
figure = comparison.plot([m.unit[0].lo, m.unit[1].lo, m.unit[0].v, m.unit[1].v])
figure.savefig(Path(__file__).parent.parent / "docs" / "closed-loop.png", dpi=90)
