"""Decoupling control: from a multivariable plant with dead time to verified C.

>>> import unbraid
>>> plant = [["12.8*exp(-s)/(16.7*s+1)", "-18.9*exp(-3*s)/(21*s+1)"],
...          ["6.6*exp(-7*s)/(10.9*s+1)", "-19.4*exp(-3*s)/(14.4*s+1)"]]
>>> unbraid.design(plant, time_constant=[1, 3]).formulas
('exp(-s)/(1 + s)', 'exp(-3 s)/(1 + 3 s)')

Only the names listed here are public.
"""

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

from unbraid.version import VERSION as __version__

# Inside a checkout this folder hides the installed package, which holds the sub-packages.
__path__ = pkgutil.extend_path(__path__, __name__)

if TYPE_CHECKING:
    from unbraid import theory
    from unbraid.api.building import build
    from unbraid.api.designing import analyze, compare, design
    from unbraid.api.generating import generate
    from unbraid.api.problems import load, scheduled
    from unbraid.api.simulating import simulate, study
    from unbraid.codegen.footprint import Footprint
    from unbraid.comparison import Comparison
    from unbraid.fitting.excite import Excitation, excite
    from unbraid.fitting.fit import fit
    from unbraid.fitting.result import Fit
    from unbraid.model.errors import (
        DesignError,
        InputError,
        MissingToolError,
        NotDecouplableError,
        RigError,
        UnbraidError,
        UnsupportedError,
        VerificationError,
    )
    from unbraid.model.exact.arithmetic import exp, s, z
    from unbraid.model.io.convert import system
    from unbraid.model.lti.pade import PadeModel, pade
    from unbraid.model.lti.sampling import sample
    from unbraid.model.lti.stability import is_stable
    from unbraid.model.lti.system import System
    from unbraid.model.nonlinear import NonlinearPlant
    from unbraid.model.problem import Problem
    from unbraid.model.scenario import Scenario
    from unbraid.model.uncertainty.description import Uncertainty
    from unbraid.results.build import Build, Code
    from unbraid.results.design import Design, ManualMode
    from unbraid.results.robustness import Robustness, WorstPlant
    from unbraid.results.schedule import Schedule
    from unbraid.rigs import RigResult, hil, pil, sil
    from unbraid.sim.loops import Loop
    from unbraid.sim.margins import Margins
    from unbraid.sim.scenarios.results import Case, Simulation
    from unbraid.sim.studies.outcomes import Study
    from unbraid.storage.designfile import load_design
    from unbraid.synth.analysis.alternatives import Alternative
    from unbraid.synth.analysis.output_sets import OutputSet
    from unbraid.synth.analysis.overview import Analysis
    from unbraid.synth.analysis.pairing import Pairing
    from unbraid.synth.decouplers.interface import Channel
    from unbraid.synth.methods.pid.blocks import Block, Pid

# Names load on first use, so that `unbraid --help` does not wait for numpy.
_HOMES = {
    "api.building": ["build"],
    "api.designing": ["analyze", "compare", "design"],
    "api.generating": ["generate"],
    "api.problems": ["load", "scheduled"],
    "api.simulating": ["simulate", "study"],
    "codegen.footprint": ["Footprint"],
    "comparison": ["Comparison"],
    "fitting.excite": ["Excitation", "excite"],
    "fitting.fit": ["fit"],
    "fitting.result": ["Fit"],
    "model.errors": [
        "DesignError",
        "InputError",
        "MissingToolError",
        "NotDecouplableError",
        "RigError",
        "UnbraidError",
        "UnsupportedError",
        "VerificationError",
    ],
    "model.exact.arithmetic": ["exp", "s", "z"],
    "model.io.convert": ["system"],
    "model.lti.pade": ["PadeModel", "pade"],
    "model.lti.sampling": ["sample"],
    "model.lti.stability": ["is_stable"],
    "model.lti.system": ["System"],
    "model.nonlinear": ["NonlinearPlant"],
    "model.problem": ["Problem"],
    "model.scenario": ["Scenario"],
    "model.uncertainty.description": ["Uncertainty"],
    "results.build": ["Build", "Code"],
    "results.design": ["Design", "ManualMode"],
    "results.robustness": ["Robustness", "WorstPlant"],
    "results.schedule": ["Schedule"],
    "rigs": ["RigResult", "hil", "pil", "sil"],
    "sim.loops": ["Loop"],
    "sim.margins": ["Margins"],
    "sim.scenarios.results": ["Case", "Simulation"],
    "sim.studies.outcomes": ["Study"],
    "storage.designfile": ["load_design"],
    "synth.analysis.output_sets": ["OutputSet"],
    "synth.analysis.alternatives": ["Alternative"],
    "synth.analysis.overview": ["Analysis"],
    "synth.analysis.pairing": ["Pairing"],
    "synth.decouplers.interface": ["Channel"],
    "synth.methods.pid.blocks": ["Block", "Pid"],
}
__all__ = [
    "Alternative",
    "Analysis",
    "Block",
    "Build",
    "Case",
    "Channel",
    "Code",
    "Comparison",
    "Design",
    "DesignError",
    "Excitation",
    "Fit",
    "Footprint",
    "InputError",
    "Loop",
    "ManualMode",
    "Margins",
    "MissingToolError",
    "NonlinearPlant",
    "NotDecouplableError",
    "OutputSet",
    "PadeModel",
    "Pairing",
    "Pid",
    "Problem",
    "RigError",
    "RigResult",
    "Robustness",
    "Scenario",
    "Schedule",
    "Simulation",
    "Study",
    "System",
    "UnbraidError",
    "Uncertainty",
    "UnsupportedError",
    "VerificationError",
    "WorstPlant",
    "__version__",
    "analyze",
    "build",
    "compare",
    "design",
    "excite",
    "exp",
    "fit",
    "generate",
    "hil",
    "is_stable",
    "load",
    "load_design",
    "pade",
    "pil",
    "s",
    "sample",
    "scheduled",
    "sil",
    "simulate",
    "study",
    "system",
    "theory",
    "z",
]


def __getattr__(name: str) -> Any:
    if name == "theory":
        return importlib.import_module("unbraid.theory")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"unbraid.{module}"), name)
    raise AttributeError(f"module 'unbraid' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
