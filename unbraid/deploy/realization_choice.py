"""The last choices before code: anti-windup, and the cheapest arithmetic that passes every check."""

from dataclasses import dataclass, replace

import numpy as np

from unbraid.codegen.lowering.realization import FORMS, effort
from unbraid.deploy.anti_windup_choice import AntiWindupChoice
from unbraid.model.lti.system import System
from unbraid.model.showing.progress import stage
from unbraid.verify.generated_code import WARNED_ROUNDING, CheckedCode, CodeCheck

# Round-off, as a share of a step, that is always good enough: under the resolution of a 12-bit sensor.
NEGLIGIBLE_ROUNDING = 2e-4
# Round-off that is this many times smaller than the coupling from sampling is lost in it.
LOST_IN_COUPLING = 10
# A costlier form has to have this many times less round-off than a cheaper one. It is a judgement.
ROUNDING_PREMIUM = 3


@dataclass(frozen=True)
class RealizationChoice:
    checks: CodeCheck
    feedforward: System | None = None  # Discrete.

    @stage("Checking the code")
    def best(self) -> CheckedCode:
        """The one that becomes code; it has a fault if none passes."""
        problem, chosen, severity = self.checks.problem, self.checks.plain, 0.0
        if problem.needs_anti_windup:
            if not (protected := AntiWindupChoice(self.checks).best()):
                fault = "no anti-windup was found under which the loop recovers from saturation"
                return CheckedCode(chosen, fault)
            chosen, severity = protected
        forms = [replace(chosen, form=form, feedforward=self.feedforward) for form in FORMS]
        programs = [(made, made.program(problem.target.precision)) for made in forms]
        hidden = self.checks.sampled.cross_coupling / LOST_IN_COUPLING
        enough = float(np.clip(hidden, NEGLIGIBLE_ROUNDING, WARNED_ROUNDING))
        passed = []
        for made, program in sorted(programs, key=lambda pair: effort(pair[1])):
            checked = self.checks.check(made, program, severity)
            if not checked.fault:
                passed.append(checked)
                if checked.rounding_error <= enough:
                    break
        least = min((code.rounding_error for code in passed), default=0.0)
        most = max(ROUNDING_PREMIUM * least, enough)
        return next((code for code in passed if code.rounding_error <= most), checked)
