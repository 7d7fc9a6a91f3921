"""A scheduled current controller on the simulator of gym-electric-motor, beside the textbook's.

From rest, i_q steps by 40 A at 50 ms, and i_d by -30 A at 100 ms. The textbook's controller is a PI with
active resistance at 2500 rad/s, with the cross terms and the back-EMF fed forward. Ours is the generated
Python.
"""

import sys
import warnings
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from timing import header, row

import unbraid
from unbraid.codegen.rig_sources import cortex_adaptor
from unbraid.sim.rigs.cortex import Cortex

ROOT = Path(__file__).parent.parent
R, L, FLUX, POLE_PAIRS, SUPPLY = 0.018, np.array([0.37e-3, 1.2e-3]), 0.066, 3, 420.0
STEP, STAGE, SIZES = 1e-4, 500, (40.0, -30.0)  # Each stage of the test takes so many steps.
BANDWIDTH, VOLTAGE = 2500.0, 150.0
SPEEDS = (-3100, -2000, -1000, -300, 1, 300, 1000, 2000, 3100)  # In rpm. The simulator does not take zero.
TEXTBOOK_HEADER = """
#include <stdint.h>
typedef struct { float integral[2]; } peer_state;
void peer_init(peer_state *s);
void peer_step(peer_state *s, const float *in, const float *unused, float *u);
"""
TEXTBOOK = """
#include "peer.h"
void peer_init(peer_state *s) { s->integral[0] = s->integral[1] = 0.0f; }
void peer_step(peer_state *s, const float *in, const float *unused, float *u)
{
    static const float L[2] = {0.37e-3f, 1.2e-3f};
    const float *r = in, *i = in + 2, w = in[4];
    const float ahead[2] = {-w * L[1] * i[1], w * (L[0] * i[0] + 0.066f)};
    for (int k = 0; k < 2; k++) {
        const float gain = 2500.0f * L[k], error = r[k] - i[k];
        const float asked = gain * error + s->integral[k] - (gain - 0.018f) * i[k] + ahead[k];
        u[k] = asked > 150.0f ? 150.0f : asked < -150.0f ? -150.0f : asked;
        s->integral[k] += 0.25f * (gain * error + u[k] - asked);
    }
}
"""


class Figures(NamedTuple):
    cross_coupling: float
    iae: float  # In ms per ampere of the steps.
    first_peak: float  # In amperes, before the steps.


def textbook():
    integral = np.zeros(2)

    def step(r, i, w):
        gain, ahead = BANDWIDTH * L, w * np.array([-L[1] * i[1], L[0] * i[0] + FLUX])
        asked = gain * (r - i) + integral - (gain - R) * i + ahead
        u = asked.clip(-VOLTAGE, VOLTAGE)
        integral[:] += BANDWIDTH * STEP * (gain * (r - i) + u - asked)
        return u

    return step


def generated(code):
    module = {}
    exec(code.files["motor.py"], module)
    controller = module["Controller"]()

    def step(r, i, w):
        controller.set_schedule([w])
        controller.set_disturbance([w * FLUX])
        return controller.step(r, i)

    return step


def run(step, first_rpm, last_rpm):
    """The speed moves evenly from the first to the last while the two steps are taken."""
    import gym_electric_motor as gem
    from gym_electric_motor.physical_systems import ConstantSpeedLoad, ExternalSpeedLoad

    def speed(t):
        return np.interp(t / STEP, [STAGE, 3 * STAGE], [first_rpm, last_rpm]) * np.pi / 30

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Its own checker objects to its own first observation.
        load = (
            ConstantSpeedLoad(omega_fixed=speed(0))
            if first_rpm == last_rpm
            else ExternalSpeedLoad(speed, tau=STEP)
        )
        keys = {"supply": {"u_nominal": SUPPLY}, "load": load, "visualization": (), "constraints": ()}
        keys["motor"] = {"nominal_values": {"omega": 1.1 * np.pi / 30 * SPEEDS[-1]}}  # It starts at no more.
        drive = gem.make("Cont-CC-PMSM-v0", tau=STEP, **keys).unwrapped.physical_system
    motor, errors, state = drive.electrical_motor, [], drive.reset()
    for k in range(3 * STAGE):
        now = dict(zip(drive.state_names, state * drive.limits, strict=True))
        r, i = (
            np.array([SIZES[1] * (k >= 2 * STAGE), SIZES[0] * (k >= STAGE)]),
            np.array([now["i_sd"], now["i_sq"]]),
        )
        errors.append(np.abs(r - i))
        u = step(r, i, POLE_PAIRS * now["omega"])
        state = drive.simulate(np.array(motor.t_32(motor.q(u, now["epsilon"]))) / (SUPPLY / 2))
    start, first, second = np.split(np.array(errors), 3)
    coupling = max(first[:, 0].max() / abs(SIZES[0]), second[:, 1].max() / abs(SIZES[1]))
    return Figures(coupling, 1e3 * STEP * (first.sum() + second.sum()) / np.abs(SIZES).sum(), start.max())


def textbook_instructions():
    files = {"peer.c": TEXTBOOK, "peer.h": TEXTBOOK_HEADER}
    core = Cortex(
        files | cortex_adaptor(SimpleNamespace(name="peer", fixed=False, setters={}, operated={})),
        "cortex-m4",
        (20, 0, 8),
    )
    core.start()
    for signals in np.random.default_rng(0).normal(scale=100, size=(20, 5)):
        core.exchange(signals.astype("<f4").tobytes())
    return core.worst


def main(path=ROOT.parent / "shared" / "cases" / "motor_speeds.toml"):
    design = unbraid.design(path)
    code, figures = unbraid.generate(design), ["cross-coupling", "iae (ms/A)", "first peak (A)"]
    header("rpm", *figures, *(f"textbook: {name}" for name in figures))
    for ends in [*((rpm, rpm) for rpm in SPEEDS), (SPEEDS[0], SPEEDS[-1])]:
        found = [*run(generated(code), *ends), *run(textbook(), *ends)]
        row(" to ".join(map(str, dict.fromkeys(ends))), *(f"{value:.2g}" for value in found))
    fixed = unbraid.design(path, precision="fixed", y_max=400)
    ours = [unbraid.pil(one).figures["instructions_per_step"] for one in (design, fixed)]
    print(
        f"\nInstructions on the M4F: {ours[0]} in float32, {ours[1]} in fixed point; textbook "
        f"{textbook_instructions()}"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
