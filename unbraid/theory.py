"""The constructions of five papers on decoupling, as exact formulas.

Use this module to follow a paper or to check a calculation. `unbraid.design` makes controllers to run.

A plant is anything that `unbraid.system` takes. Only `two_dof` and `coprime_fractions` take dead time; for
the other functions use ``matrix(plant).pade(order)``. A float stands for the decimal that it prints as.
Wherever a matrix is asked for, rows of expressions, a System and a TransferMatrix will all do.

A pole or zero is "forbidden" if it lies in the closed right half-plane, or in discrete time on or outside
the unit circle. `decay_rate` and `radius` widen that region. "Stable" means causal, proper and free of
forbidden poles. A factorisation is unique only up to factors that are stable and have stable inverses, and
`pole` says where the poles of such factors are put.

A plant whose outputs are not independent raises NotDecouplableError, and one that is too large for exact
arithmetic raises UnsupportedError.

>>> import unbraid.theory as theory
>>> theory.two_dof([["1/(s+1)", "2/(s+3)"], ["1/(s+1)", "1/(s+1)"]], pole=-1).diagonal_map()
[ -(1 - s)/(1 + s)^2   0                  ]
[ 0                    -(1 - s)/(1 + s)^2 ]
"""

from collections.abc import Sequence
from typing import Any

from unbraid.model.checks import real_number
from unbraid.model.errors import InputError, NotDecouplableError, UnsupportedError
from unbraid.model.exact.rational import exact
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.model.io.convert import convert
from unbraid.model.lti.system import System
from unbraid.model.problem import Problem
from unbraid.model.settings import Options
from unbraid.synth.algebra import fractions, structure
from unbraid.synth.algebra.fractions import Fractions
from unbraid.synth.algebra.hermite_interpolation import PoleTest
from unbraid.synth.algebra.ring import Ring
from unbraid.synth.algebra.size import too_large
from unbraid.synth.algebra.structure import Interactor, SmithMcMillan, Zero
from unbraid.synth.methods.papers import compensator as goodwin
from unbraid.synth.methods.papers import interpolation as generalized
from unbraid.synth.methods.papers import state_feedback as moness
from unbraid.synth.methods.papers import two_dof as desoer
from unbraid.synth.methods.papers import unity_feedback as gundes
from unbraid.synth.methods.papers.arguments import exact_matrix
from unbraid.synth.methods.papers.compensator import Compensators
from unbraid.synth.methods.papers.interpolation import Existence
from unbraid.synth.methods.papers.state_feedback import Diagonalization, FalbWolovich, Law, Poles, Triangular
from unbraid.synth.methods.papers.two_dof import Cost, TwoDof
from unbraid.synth.methods.papers.unity_feedback import UnityFeedback
from unbraid.synth.region import region_of

__all__ = [
    "Compensators",
    "Cost",
    "Diagonalization",
    "Existence",
    "FalbWolovich",
    "Fractions",
    "Interactor",
    "Law",
    "PoleTest",
    "SmithMcMillan",
    "TransferMatrix",
    "Triangular",
    "TwoDof",
    "UnityFeedback",
    "Zero",
    "compensator",
    "coprime_fractions",
    "diagonalize",
    "diagonalize_by_adjugate",
    "falb_wolovich",
    "four_block",
    "interactor",
    "interpolation",
    "matrix",
    "smith_mcmillan",
    "state_feedback",
    "two_dof",
    "unity_feedback",
    "unstable_zeros",
]
Structure = str | Sequence[int]


def matrix(source: Any, *, dt: float | None = None) -> TransferMatrix:
    """An exact transfer matrix, for use with the results of this module.

    Parameters
    ----------
    source : rows of expressions, System or TransferMatrix
        The entries, such as "2/(s+3)". They may be improper.
    dt : float, optional
        The sample time, for expressions in z. The default is that of `source`, or else 0 for continuous time.

    Returns
    -------
    TransferMatrix
        The matrix, with rational coefficients.

    Examples
    --------
    >>> import unbraid.theory as theory
    >>> theory.matrix([["1/(s+1)", 1], [0, 1]]).inverse() == theory.matrix([["s+1", "-s-1"], [0, 1]])
    True
    """
    dt = getattr(source, "dt", 0.0) if dt is None else real_number(dt, "dt", least=0)
    return exact_matrix(source, "the matrix", dt)


def coprime_fractions(
    plant: Any, *, decay_rate: float | None = None, radius: float | None = None, pole: float | None = None
) -> Fractions:
    """Stable right and left coprime factorisations of a plant, and a Bézout identity.

    Parameters
    ----------
    plant : System or matrix
        A plant in any form that `unbraid.system` takes. It may have dead time, and any rank.
    decay_rate : float, optional
        Also forbid the poles that decay no faster than exp(-decay_rate t). It is in 1 per unit of time.
    radius : float, optional
        For a discrete plant, in place of `decay_rate`: forbid the poles with abs(z) >= radius.
    pole : float, optional
        The real value of s or z at which freely chosen poles are put. It must not be forbidden. The default
        is a round number near the plant's own poles.

    Returns
    -------
    Fractions
        N, D, N_left and D_left with plant = N D^-1 = D_left^-1 N_left, and U and V with U N + V D = I.

    Examples
    --------
    >>> import unbraid.theory as theory
    >>> plant = [["1/(s-1)", "1/(s+2)"], [0, "1/(s+1)"]]
    >>> theory.coprime_fractions(plant, pole=-1).D
    [ -(1 - s)/(1 + s)   0 ]
    [ 0                  1 ]
    """
    problem = _problem(plant, decay_rate, radius)
    return fractions.coprime_fractions(problem.plant.exact_entries(), _ring(problem, pole))


def smith_mcmillan(
    plant: Any, *, decay_rate: float | None = None, radius: float | None = None, pole: float | None = None
) -> SmithMcMillan:
    """The Smith-McMillan form over the stable functions, which shows the forbidden poles and zeros.

    Parameters
    ----------
    plant : System or matrix
        A plant without dead time and of full row rank, in any form that `unbraid.system` takes.
    decay_rate : float, optional
        Also forbid the poles that decay no faster than exp(-decay_rate t). It is in 1 per unit of time.
    radius : float, optional
        For a discrete plant, in place of `decay_rate`: forbid the poles with abs(z) >= radius.
    pole : float, optional
        The real value of s or z at which freely chosen poles are put. It must not be forbidden. The default
        is a round number near the plant's own poles.

    Returns
    -------
    SmithMcMillan
        The factors of plant = L Psi^-1 [Lambda 0] R.

    Examples
    --------
    >>> import unbraid.theory as theory
    >>> plant = [["1/(s+1)", "2/(s+3)"], ["1/(s+1)", "1/(s+1)"]]
    >>> theory.smith_mcmillan(plant, pole=-1).Lambda
    [ 1/(1 + s)   0                  ]
    [ 0           -(1 - s)/(1 + s)^2 ]
    """
    problem = _problem(plant, decay_rate, radius)
    return structure.smith_mcmillan(_entries(problem.plant), _ring(problem, pole))


def interactor(plant: Any) -> Interactor:
    """The left interactor. The right one is that of the transposed plant, transposed.

    Parameters
    ----------
    plant : System or matrix
        A plant without dead time and of full row rank, in any form that `unbraid.system` takes.

    Returns
    -------
    Interactor
        The polynomial matrix xi, its indices, and the limit of xi plant at infinity.

    Examples
    --------
    Each entry here has relative degree 1, but the rows become equal at high frequency.

    >>> import unbraid.theory as theory
    >>> theory.interactor([["1/(s+1)", "1/(s+2)"], ["1/(s+3)", "1/(s+4)"]]).indices
    (1, 3)
    """
    return structure.interactor(_entries(_problem(plant).plant))


def unstable_zeros(
    plant: Any, *, decay_rate: float | None = None, radius: float | None = None
) -> tuple[Zero, ...]:
    """The forbidden transmission zeros, with their directions.

    Parameters
    ----------
    plant : System or matrix
        A plant without dead time and of full row rank, in any form that `unbraid.system` takes.
    decay_rate : float, optional
        Also forbid the poles that decay no faster than exp(-decay_rate t). It is in 1 per unit of time.
    radius : float, optional
        For a discrete plant, in place of `decay_rate`: forbid the poles with abs(z) >= radius.

    Returns
    -------
    tuple of Zero
        Each distinct zero, in order of magnitude. Both members of a complex pair are listed.

    Examples
    --------
    >>> import unbraid.theory as theory
    >>> plant = [["1/(s+1)", "2/(s+3)"], ["1/(s+1)", "1/(s+1)"]]
    >>> [zero.value for zero in theory.unstable_zeros(plant)]
    [(1+0j)]
    """
    problem = _problem(plant, decay_rate, radius)
    return structure.unstable_zeros(_entries(problem.plant), region_of(problem))


def two_dof(
    plant: Any,
    *,
    sensor: Any = None,
    decay_rate: float | None = None,
    radius: float | None = None,
    pole: float | None = None,
) -> TwoDof:
    """All decoupling controllers with two degrees of freedom, after Desoer and Gündeş (1986), Theorem 4.2.

    The diagonal map from the references and the map from the disturbances are chosen independently.

    Parameters
    ----------
    plant : System or matrix
        A plant of full row rank, in any form that `unbraid.system` takes. With dead time it must be square.
    sensor : System or matrix, optional
        The map from the outputs y to the measurements z. By default z = y.
    decay_rate : float, optional
        Also forbid the poles that decay no faster than exp(-decay_rate t). It is in 1 per unit of time.
    radius : float, optional
        For a discrete plant, in place of `decay_rate`: forbid the poles with abs(z) >= radius.
    pole : float, optional
        The real value of s or z at which freely chosen poles are put. It must not be forbidden. The default
        is a round number near the plant's own poles.

    Returns
    -------
    TwoDof
        The factors, the cost of decoupling, and methods that give the maps and the controller.

    Examples
    --------
    >>> import unbraid.theory as theory
    >>> plant = [["1/(s+1)", "2/(s+3)"], ["1/(s+1)", "1/(s+1)"]]
    >>> theory.two_dof(plant, pole=-1).delta_right
    [ -(1 - s)/(1 + s)   0                ]
    [ 0                  -(1 - s)/(1 + s) ]
    """
    problem = _problem(plant, decay_rate, radius, sensor)
    measuring = problem.sensor.exact_entries() if problem.sensor else None
    return desoer.two_dof(_entries(problem.plant, delays=True), measuring, _ring(problem, pole))


def compensator(
    plant: Any, *, decay_rate: float | None = None, radius: float | None = None, pole: float | None = None
) -> Compensators:
    """Stable compensators that make a square plant diagonal, after Goodwin et al. (1997), Theorem 2.1.

    Parameters
    ----------
    plant : System or matrix
        A square, nonsingular plant without dead time, in any form that `unbraid.system` takes.
    decay_rate : float, optional
        Also forbid the poles that decay no faster than exp(-decay_rate t). It is in 1 per unit of time.
    radius : float, optional
        For a discrete plant, in place of `decay_rate`: forbid the poles with abs(z) >= radius.
    pole : float, optional
        The real value of s or z at which freely chosen poles are put. It must not be forbidden. The default
        is a round number near the plant's own poles.

    Returns
    -------
    Compensators
        The pre- and post-compensator, their diagonal products, and the unity feedback loop of section 3.

    Examples
    --------
    >>> import unbraid.theory as theory
    >>> plant = [["1/(s+1)", "2/(s+3)"], ["1/(s+1)", "1/(s+1)"]]
    >>> theory.compensator(plant, pole=-1).pre_diagonal
    [ -(1 - s)/(1 + s)^2   0                  ]
    [ 0                    -(1 - s)/(1 + s)^2 ]
    """
    problem = _problem(plant, decay_rate, radius)
    return goodwin.compensator(_entries(problem.plant), _ring(problem, pole))


def interpolation(
    plant: Any,
    *,
    structure: Structure = "diagonal",
    dof: int = 1,
    sensor: Any = None,
    decay_rate: float | None = None,
    radius: float | None = None,
    pole: float | None = None,
) -> Existence:
    """Decide exactly whether a stable decoupled loop exists, by the rank test for the generalized plant.

    Parameters
    ----------
    plant : System or matrix
        A plant without dead time and of full row rank, in any form that `unbraid.system` takes.
    structure : str or sequence of int
        "diagonal", "lower", "upper", or the sizes of the diagonal blocks.
    dof : {1, 2}
        The degrees of freedom: u = C (r - z) for 1, and u = C [r; -z] for 2.
    sensor : System or matrix, optional
        The map from the outputs y to the measurements z. By default z = y.
    decay_rate : float, optional
        Also forbid the poles that decay no faster than exp(-decay_rate t). It is in 1 per unit of time.
    radius : float, optional
        For a discrete plant, in place of `decay_rate`: forbid the poles with abs(z) >= radius.
    pole : float, optional
        The real value of s or z at which freely chosen poles are put. It must not be forbidden. The default
        is a round number near the plant's own poles.

    Returns
    -------
    Existence
        The verdict, the ranks that prove it, and methods that give the maps from r to y and the controllers.

    Examples
    --------
    This plant has both a pole and a zero at s = 1, and yet one degree of freedom can decouple it.

    >>> import unbraid.theory as theory
    >>> plant = [["(s-1)/(s+2)", "(s-1)/(s+2)"], ["(s+2)/(s-1)", "2*(s+2)/(s-1)"]]
    >>> theory.interpolation(plant).exists
    True
    """
    problem = _problem(plant, decay_rate, radius, sensor).updated(structure=structure, dof=dof)
    if dof == 1 and problem.measured_plant.shape[0] != problem.plant.shape[0]:
        raise InputError("With dof = 1 the sensor needs a row for each reference. Set dof = 2.")
    measuring = _rational(problem.sensor.exact_entries()) if problem.sensor else None
    blocks = generalized.four_blocks(_entries(problem.plant), measuring, dof)
    return generalized.existence(blocks, problem.allowed_entries, _ring(problem, pole))


def four_block(
    P00: Any,
    P02: Any,
    P20: Any,
    P22: Any,
    *,
    structure: Structure = "diagonal",
    decay_rate: float | None = None,
    radius: float | None = None,
    pole: float | None = None,
) -> Existence:
    """The test of `interpolation` for any generalized plant.

    It is ``[v; y] = [P00 P02; P20 P22] [r; u]``, with u = C y.
    The map from r to v is to be decoupled. No block may have dead time.

    Parameters
    ----------
    P00 : System or matrix
        The square map from the references r to the controlled outputs v.
    P02 : System or matrix
        The map from the inputs u to v, of full row rank. The other blocks take its sample time.
    P20 : System or matrix
        The map from r to the controller's inputs y, of full column rank.
    P22 : System or matrix
        The map from u to y. The loop adds no minus sign, so negative feedback needs one here.
    structure : str or sequence of int
        "diagonal", "lower", "upper", or the sizes of the diagonal blocks.
    decay_rate : float, optional
        Also forbid the poles that decay no faster than exp(-decay_rate t). It is in 1 per unit of time.
    radius : float, optional
        For a discrete plant, in place of `decay_rate`: forbid the poles with abs(z) >= radius.
    pole : float, optional
        The real value of s or z at which freely chosen poles are put. It must not be forbidden. The default
        is a round number near the plant's own poles.

    Returns
    -------
    Existence
        The verdict, the ranks that prove it, and methods that give the maps from r to v and the controllers.

    Examples
    --------
    The unity feedback loop has v = G u and y = r - G u.

    >>> import unbraid.theory as theory
    >>> plant = [["1/(s+1)", "2/(s+3)"], ["1/(s+1)", "1/(s+1)"]]
    >>> G = theory.matrix(plant)
    >>> theory.four_block([[0, 0], [0, 0]], G, [[1, 0], [0, 1]], -G).exists
    True
    """
    problem = _problem(P02, decay_rate, radius).updated(structure=structure)
    (p, m), dt = problem.plant.shape, problem.plant.dt
    direct, seen, inner = (
        _problem(convert(P, name, dt)).plant for P, name in ((P00, "P00"), (P20, "P20"), (P22, "P22"))
    )
    if (direct.shape, seen.shape[1], inner.shape) != ((p, p), p, (seen.shape[0], m)):
        raise InputError(
            f"P02 is {p}×{m}, so P00 must be {p}×{p}, P20 k×{p} and P22 k×{m}, for k measurements."
        )
    if len(seen.exact_entries().T.independent_rows()) < p:
        raise UnsupportedError(
            "The test needs a P20 of full column rank: the measurements must show every input r."
        )
    blocks = (
        _rational(direct.exact_entries()),
        _entries(problem.plant),
        _rational(seen.exact_entries()),
        _rational(inner.exact_entries()),
    )
    return generalized.existence(blocks, problem.allowed_entries, _ring(problem, pole))


def unity_feedback(
    plant: Any, *, decay_rate: float | None = None, radius: float | None = None, pole: float | None = None
) -> UnityFeedback:
    """All decoupling controllers of the unity feedback loop, after Gündeş (1992), Theorem 2.2.4.

    The plant must have no forbidden pole at the place of a forbidden zero. `interpolation` takes those too.

    Parameters
    ----------
    plant : System or matrix
        A plant without dead time and of full row rank, in any form that `unbraid.system` takes.
    decay_rate : float, optional
        Also forbid the poles that decay no faster than exp(-decay_rate t). It is in 1 per unit of time.
    radius : float, optional
        For a discrete plant, in place of `decay_rate`: forbid the poles with abs(z) >= radius.
    pole : float, optional
        The real value of s or z at which freely chosen poles are put. It must not be forbidden. The default
        is a round number near the plant's own poles.

    Returns
    -------
    UnityFeedback
        The factors, and methods that give every decoupled map and its controllers.

    Examples
    --------
    >>> import unbraid.theory as theory
    >>> plant = [["1/(s+1)", "2/(s+3)"], ["1/(s+1)", "1/(s+1)"]]
    >>> theory.unity_feedback(plant, pole=-1).closed_loop(Q_D=1)
    [ -(1 - s)/(1 + s)^2   0                  ]
    [ 0                    -(1 - s)/(1 + s)^2 ]
    """
    problem = _problem(plant, decay_rate, radius)
    return gundes.unity_feedback(_entries(problem.plant), _ring(problem, pole))


def state_feedback(
    plant: Any,
    *,
    poles: Poles | None = None,
    unimodular: Any = None,
    denominator: Any = None,
    decay_rate: float | None = None,
    radius: float | None = None,
    pole: float | None = None,
) -> Triangular:
    """State feedback that makes the plant lower triangular, after Moness and Lantos (1983), Algorithm 1.

    Parameters
    ----------
    plant : System or matrix
        A plant without dead time and of full row rank, in any form that `unbraid.system` takes.
    poles : list of lists of complex, optional
        The closed loop's poles, as a list for each input: first those of each output's channel, then those
        that no output shows. A wrong count raises an InputError that gives the right ones. By default the
        poles cancel the allowed zeros, mirror the forbidden ones, and otherwise lie at `pole`.
    unimodular : matrix, optional
        The paper's free choice U: a polynomial matrix with a constant determinant that makes the numerator
        R lower triangular.
    denominator : matrix, optional
        The paper's free choice P_hat, a lower triangular polynomial matrix. It takes the place of `poles`.
    decay_rate : float, optional
        Also forbid the poles that decay no faster than exp(-decay_rate t). It is in 1 per unit of time.
    radius : float, optional
        For a discrete plant, in place of `decay_rate`: forbid the poles with abs(z) >= radius.
    pole : float, optional
        The real value of s or z at which freely chosen poles are put. It must not be forbidden. The default
        is a round number near the plant's own poles.

    Returns
    -------
    Triangular
        The gains of u = F x + G v, the closed loop, and the steps of the algorithm.

    Examples
    --------
    Only the second channel keeps the plant's zero at s = 1.

    >>> import unbraid.theory as theory
    >>> plant = [["1/(s+1)", "2/(s+3)"], ["1/(s+1)", "1/(s+1)"]]
    >>> found = theory.state_feedback(plant, poles=[[-1], [-1, -1]])
    >>> theory.TransferMatrix.diagonal(found.closed_loop.diagonal_entries())
    [ 1/(1 + s)   0                  ]
    [ 0           -(1 - s)/(1 + s)^2 ]
    """
    model = _state_plant(plant, decay_rate, radius, pole)
    U, P_hat = (
        None if M is None else exact_matrix(M, name, model.ring.dt)
        for M, name in ((unimodular, "unimodular"), (denominator, "denominator"))
    )
    return model.triangular(poles, U, P_hat)


def diagonalize(triangular: Triangular, *, poles: Poles | None = None) -> Diagonalization:
    """The pre-compensator that makes a triangular loop diagonal, after Moness and Lantos, Algorithm 3.

    Parameters
    ----------
    triangular : Triangular
        A result of `state_feedback`.
    poles : list of lists of complex, optional
        The pre-compensator's poles, as a list for each output. A wrong count raises an InputError that gives
        the right ones. By default they cancel or mirror the channel's zeros, and otherwise lie at the `pole`
        of `state_feedback`.

    Returns
    -------
    Diagonalization
        The pre-compensator, its order, and the diagonal closed loop.

    Examples
    --------
    >>> import unbraid.theory as theory
    >>> plant = [["1/(s+1)", "2/(s+3)"], ["1/(s+1)", "1/(s+1)"]]
    >>> theory.diagonalize(theory.state_feedback(plant, pole=-1)).closed_loop
    [ -(1 - s)/(1 + s)^2   0                  ]
    [ 0                    -(1 - s)/(1 + s)^2 ]
    """
    if not isinstance(triangular, Triangular):
        raise InputError(
            "diagonalize takes a result of state_feedback. Write diagonalize(state_feedback(plant))."
        )
    return moness.algorithm_3(triangular, poles=poles)


def diagonalize_by_adjugate(
    plant: Any, *, decay_rate: float | None = None, radius: float | None = None, pole: float | None = None
) -> Diagonalization:
    """Wolovich's diagonalisation by the adjugate, which is Moness and Lantos's Algorithm 2.

    It puts every pole at `pole`. It is here for comparison, since `diagonalize` usually needs a lower order.

    Parameters
    ----------
    plant : System or matrix
        A plant without dead time and of full row rank, in any form that `unbraid.system` takes.
    decay_rate : float, optional
        Also forbid the poles that decay no faster than exp(-decay_rate t). It is in 1 per unit of time.
    radius : float, optional
        For a discrete plant, in place of `decay_rate`: forbid the poles with abs(z) >= radius.
    pole : float, optional
        The real value of s or z at which freely chosen poles are put. It must not be forbidden. The default
        is a round number near the plant's own poles.

    Returns
    -------
    Diagonalization
        The two pre-compensators, the state feedback, and the diagonal closed loop.

    Examples
    --------
    >>> import unbraid.theory as theory
    >>> plant = [["1/(s+1)", "2/(s+3)"], ["1/(s+1)", "1/(s+1)"]]
    >>> theory.diagonalize_by_adjugate(plant, pole=-1).closed_loop
    [ (1 - s)/(1 + s)^3   0                 ]
    [ 0                   (1 - s)/(1 + s)^3 ]
    """
    return _state_plant(plant, decay_rate, radius, pole).algorithm_2()


def falb_wolovich(
    plant: Any,
    *,
    poles: Poles | None = None,
    decay_rate: float | None = None,
    radius: float | None = None,
    pole: float | None = None,
) -> FalbWolovich:
    """Decide whether static state feedback alone can make the plant diagonal, and find the law.

    Parameters
    ----------
    plant : System or matrix
        A plant without dead time and of full row rank, in any form that `unbraid.system` takes.
    poles : list of lists of complex, optional
        The closed loop's poles, as a list for each input: first those of each output's channel, then those
        that no output shows. A wrong count raises an InputError that gives the right ones. By default the
        poles cancel the allowed zeros, mirror the forbidden ones, and otherwise lie at `pole`.
    decay_rate : float, optional
        Also forbid the poles that decay no faster than exp(-decay_rate t). It is in 1 per unit of time.
    radius : float, optional
        For a discrete plant, in place of `decay_rate`: forbid the poles with abs(z) >= radius.
    pole : float, optional
        The real value of s or z at which freely chosen poles are put. It must not be forbidden. The default
        is a round number near the plant's own poles.

    Returns
    -------
    FalbWolovich
        The decoupling matrix, the verdict, the poles that cannot be moved, and the law if there is one.

    Examples
    --------
    >>> import unbraid.theory as theory
    >>> plant = [["1/(s-1)", "1/(s+2)"], [0, "1/(s+1)"]]
    >>> found = theory.falb_wolovich(plant)
    >>> found.relative_degrees, found.decouplable, found.stable
    ((1, 1), True, True)
    """
    return _state_plant(plant, decay_rate, radius, pole).falb_wolovich(poles)


def _problem(
    plant: Any, decay_rate: float | None = None, radius: float | None = None, sensor: Any = None
) -> Problem:
    problem = Problem(plant, sensor=sensor, options=Options(decay_rate=decay_rate, radius=radius))
    if reason := too_large(problem.measured_plant) or too_large(problem.plant):
        raise UnsupportedError(
            f"There are no formulas: {reason}. unbraid.analyze and unbraid.design have no such limit."
        )
    return problem


def _rational(entries: TransferMatrix) -> TransferMatrix:
    if not entries.is_rational:
        raise UnsupportedError(
            "This method takes no dead time. Pass unbraid.theory.matrix(plant).pade(order)."
        )
    return entries


def _entries(plant: System, *, delays: bool = False) -> TransferMatrix:
    entries = plant.exact_entries()
    if (rank := len(entries.independent_rows())) < plant.shape[0]:
        raise NotDecouplableError(
            f"The plant has {plant.shape[0]} outputs but rank {rank}. Leave out an output, or add an input."
        )
    return entries if delays else _rational(entries)


def _ring(problem: Problem, pole: float | None) -> Ring:
    region = region_of(problem)
    if pole is None:
        return Ring.for_plant(problem.plant, region)
    if region.forbids((exact(real_number(pole, "pole")), exact(0))):
        raise InputError(f"pole = {pole:g} is forbidden. Give a real number in the allowed region.")
    return Ring(region, exact(pole))


def _state_plant(
    plant: Any, decay_rate: float | None, radius: float | None, pole: float | None
) -> moness.StatePlant:
    problem = _problem(plant, decay_rate, radius)
    _entries(problem.plant)
    return moness.StatePlant(fractions.states_of(problem.plant), _ring(problem, pole))
