"""What every solver plugin shares: options, the cached session, and Pyomo's two interfaces."""

from collections.abc import Callable, Mapping
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, ClassVar

from pyomo.common.collections import Bunch
from pyomo.common.config import ConfigDict
from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_dmpc.coordination.options import PyomoOptions
from pyomo_dmpc.modeling.options import configure, declare, typed
from pyomo_dmpc.modeling.problem import require_concrete
from pyomo_dmpc.modeling.value_access import are_identical

if TYPE_CHECKING:
    from pyomo_dmpc.coordination.control_loop import ControlLoop
    from pyomo_dmpc.coordination.session import Session
    from pyomo_dmpc.coordination.whole_problem import WholeProblem
    from pyomo_dmpc.modeling.values.model_values import ModelValues

# Pyomo's file-based solvers take these, so scripts pass them. There are no files here.
_FILE_KEYWORDS = {"keepfiles", "logfile", "solnfile", "solver_io", "report_timing", "suffixes"}
_ALIASES = {"timelimit": "time_limit"}


class Plugin(SolverBase):
    """An option means the same wherever it is given; the call overrides the constructor."""

    #: The class of its options, from which ``register`` makes ``CONFIG``.
    OPTIONS: ClassVar[type[PyomoOptions]] = PyomoOptions
    #: Whether options that are not declared go to the underlying solver.
    _passes_options: ClassVar[bool] = False
    #: Whether a controller may solve one sample's problem twice, before and after it measures.
    _can_prepare: ClassVar[bool] = False

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self._session: Session[Any] | None = None
        #: The loop of the controller that is asking for a solve, if one is.
        self._loop: ControlLoop | None = None
        #: What that controller's last solve was given, and the options that came of it.
        self._loop_options: tuple[list[Any], SolverConfig, Any] | None = None
        self._rejected: dict[str, Any] = {}
        for name, setting in _flattened(options).items():
            # SolverFactory would turn an error here into an "unavailable solver".
            try:
                if name not in self.config:
                    raise ValueError
                self.config[name] = setting
            except (TypeError, ValueError):
                self._rejected[name] = setting

    def available(self) -> Any:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in version("pyomo-dmpc").split(".")[:3])

    def solve(self, model: Any, **options: Any) -> Any:
        from pyomo_dmpc.plugins.run import run

        require_concrete(model)
        config, checked = self._checked(options) if self._loop is None else self._as_before(options)
        # The session is held back meanwhile, so that an interrupted one is never reused.
        session, self._session = self._session, None
        results, self._session = run(
            self.name, self._new_session, session, model, config, checked, self._loop
        )
        return results

    def _configuration(self, options: Mapping[str, Any]) -> SolverConfig:
        """The options of a solve with these keywords. Raises ValueError if one is wrong."""
        given = self._given(options)
        passed = {}
        if self._passes_options:
            passed = {name: given.pop(name) for name in list(given) if name not in self.config}
        config = configure(self.config, given, self.name)
        config.solver_options.set_value(passed)
        return config

    def _checked(self, options: Mapping[str, Any]) -> tuple[SolverConfig, Any]:
        """The same, and also as ``OPTIONS``. Raises ValueError if they do not go together."""
        config = self._configuration(options)
        return config, typed(self.OPTIONS, config)

    def _as_before(self, options: Mapping[str, Any]) -> tuple[SolverConfig, Any]:
        """The same, but without validating again what a control loop has given before."""
        given = self._given(options)
        settings = [*given, *given.values(), *_settings(self.config)]
        if self._loop_options is None or not are_identical(settings, self._loop_options[0]):
            self._loop_options = settings, *self._checked(options)
        return self._loop_options[1:]

    def _given(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """These keywords, over the options that this object holds outside its declared ones."""
        return self._rejected | _flattened(self.config.solver_options.value()) | _flattened(options)

    def __exit__(self, *_: Any) -> None:
        """End the workers. They also end when the solver object is freed."""
        if self._session is not None:
            self._session.close()

    def _restart(self) -> None:
        if self._session is not None:
            self._session.restart()

    def _new_session(
        self, problem: "WholeProblem", numbers: "ModelValues", options: Any
    ) -> "Session[Any]":
        return self._session_class(options)(problem, numbers, options)

    def _session_class(self, options: Any) -> type["Session[Any]"]:
        """It is imported here, so that the numerics only load at first use."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_session": None, "_loop_options": None}


def _settings(config: ConfigDict) -> list[Any]:
    """The values of all options, those in nested groups too."""
    return [
        setting
        for value in config.values()
        for setting in (_settings(value) if isinstance(value, ConfigDict) else [value])
    ]


def _flattened(options: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(options)
    for key in ("options", "solver_options"):
        merged = dict(merged.pop(key, None) or {}) | merged
    return {
        _ALIASES.get(name, name): setting
        for name, setting in merged.items()
        if name not in _FILE_KEYWORDS
    }


class Legacy(LegacySolverWrapper):
    """The interface of ``pyomo.environ.SolverFactory``.

    Pyomo's own wrapper takes fixed keywords, keeps them for later calls and drops our report.
    """

    def __init__(self, **options: Any) -> None:
        super(LegacySolverWrapper, self).__init__(**options)
        self._capabilities = Bunch(linear=True, quadratic_objective=True, quadratic_constraint=True)
        self.__dict__["options"] = Bunch()

    def __setattr__(self, name: str, setting: Any) -> None:
        if name == "options":
            self.__dict__[name] = Bunch(**(setting or {}))
        else:
            super().__setattr__(name, setting)

    def solve(self, model: Any, **options: Any) -> Any:
        from pyomo_dmpc.plugins.results import as_legacy

        options = _flattened(self.options) | _flattened(options)
        options.setdefault("raise_exception_on_nonoptimal_result", self._raises)
        results = super(LegacySolverWrapper, self).solve(model, **options)
        return as_legacy(results, model)

    __exit__ = Plugin.__exit__

    @property
    def _raises(self) -> bool:
        declared = self.config.get("raise_exception_on_nonoptimal_result")
        return bool(declared._userSet and declared.value())

    def set_options(self, options: Mapping[str, Any]) -> None:
        self.options.update(dict(options))


def register(name: str, doc: str, options: type[PyomoOptions]) -> Callable[[Any], Any]:
    """Give a Plugin its options, and enter it in both of Pyomo's factories."""

    def decorate(plugin: Any) -> Any:
        plugin.OPTIONS, plugin.CONFIG = options, declare(options, SolverConfig())
        legacy = type(f"Legacy{plugin.__name__}", (Legacy, plugin), {"__doc__": plugin.__doc__})
        SolverFactory.register(name, doc=doc)(plugin, legacy)
        return plugin

    return decorate
