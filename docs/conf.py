"""The manual's settings, and a directive that lists each plugin's options from the code."""

from inspect import getdoc

import pyomo.environ as pyo
from docutils import nodes
from docutils.statemachine import StringList
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from sphinx.util.docutils import SphinxDirective

import pyomo_dmpc  # noqa: F401

project = "pyomo-dmpc"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = project
html_show_copyright = False
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True


def plugins():
    yield "dmpc.decompose", pyo.TransformationFactory.get_class("dmpc.decompose")
    for name in sorted(SolverFactory):
        if name.startswith("dmpc."):
            yield name, SolverFactory.get_class(name)


class Plugins(SphinxDirective):
    def run(self):
        lines = []
        for name, plugin in plugins():
            lines += [f".. describe:: {name}", ""]
            lines += [f"   {line}" for line in [*getdoc(plugin).splitlines(), ""]]
            for key in plugin.CONFIG:
                option = plugin.CONFIG.get(key)
                if key not in SolverConfig() and key != "writer_config":
                    lines += [f"   ``{key}={option.value()!r}``", f"      {option._description}"]
            lines.append("")
        holder = nodes.container()
        self.state.nested_parse(StringList(lines), 0, holder)
        return holder.children


def setup(app):
    app.add_directive("plugins", Plugins)
