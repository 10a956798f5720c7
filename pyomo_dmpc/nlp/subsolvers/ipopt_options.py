"""Check the options that a user gives for Ipopt."""

import io
import re
from collections.abc import Mapping
from contextlib import redirect_stderr, redirect_stdout
from typing import Any

import casadi as ca

from pyomo_dmpc.modeling.options import unknown_option

_accepted: set[tuple[str, str]] = set()


def accepted_options(given: Mapping[str, Any], owner: str, own: list[str]) -> dict[str, Any]:
    """Without those that IDAES sets for its own build of Ipopt. ``own`` are the owner's names."""
    options = dict(given)
    if options.get("nlp_scaling_method") == "user-scaling":
        del options["nlp_scaling_method"]
    if options.get("linear_solver") in ("ma27", "ma57") and "hsllib" not in options:
        del options["linear_solver"]
    options.pop("halt_on_ampl_error", None)
    # CasADi makes this check itself, and Ipopt 3.14 crashes when it repeats it on a failed row.
    options.pop("check_derivatives_for_naninf", None)
    _check_options(options, owner, own)
    return options


def _check_options(options: Mapping[str, Any], owner: str, own: list[str]) -> None:
    """Try each option on a trivial problem, so that a bad one is named before any work."""
    for name, setting in options.items():
        if (name, repr(setting)) in _accepted:
            continue
        try:
            status, _ = _trivial_solve({name: setting})
        except (RuntimeError, NotImplementedError) as error:
            if "No such IPOPT option" in str(error):
                _, listing = _trivial_solve(
                    {"print_options_documentation": "yes", "print_level": 5}
                )
                names = re.findall(r"^([a-z]\w+) +\S*[(<].*$", listing, flags=re.MULTILINE)
                raise unknown_option(name, [*own, *names], owner) from None
            status = "Invalid_Option"
        if status == "Invalid_Option":
            hint = " This build of Ipopt has 'mumps' only." if name == "linear_solver" else ""
            raise ValueError(
                f"{owner} cannot use {name}={setting!r}. See Ipopt's manual for its values.{hint}"
            )
        _accepted.add((name, repr(setting)))


def _trivial_solve(options: Mapping[str, Any]) -> tuple[str, str]:
    x, output = ca.MX.sym("x"), io.StringIO()
    settings = {"ipopt": {"print_level": 0, "sb": "yes", **options}, "print_time": False}
    with redirect_stdout(output), redirect_stderr(output):
        solver = ca.nlpsol("trivial", "ipopt", {"x": x, "f": x**2}, settings)
        solver(x0=1)
    return solver.stats()["return_status"], output.getvalue()
