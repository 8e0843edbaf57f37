"""Check the arguments that several layers share: responses, and the terms of an l1 problem."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor, nn

from .. import _checks
from .._autodiff import check_any
from .._tensors import cast, register, to_float64, working_dtype
from .._warnings import warn
from ..filters.bernstein import Polynomial
from ..filters.formula import Formula
from ..frames.composite import UnionFrame
from ..frames.frame import Frame, operator_for
from ..linalg.operators import Dense, Operator
from ..solvers import l1
from ..solvers.l1.problem import Problem
from ..storage import kinds

#: A value per frame vector, or a function (or module) that maps the frequencies to such values.
Response = Tensor | Callable[[Tensor], Tensor]


class _Tabulated(kinds.Kind):
    """Stores a user's function as its values at the frame's frequencies.

    A frame with parameters may still change its frequencies, so there the function is not replaced.
    """

    def storable(self, module: Any, value: Any) -> Any:
        if isinstance(value, nn.Module) or not callable(value) or list(module.frame.parameters()):
            return value
        return evaluate(value, to_float64(module.frame.frequencies), "A response")


#: A stored response that is one of the modules in `filters`.
FILTER = kinds.Child(Formula, Polynomial)
#: A stored response of a layer with a frame, which may also be a scalar or a value per vector.
RESPONSE = (
    FILTER
    | kinds.Numbers("")
    | kinds.Numbers("... K")
    | _Tabulated("a function's values", lambda _: False)
)


class Terms(NamedTuple):
    """The terms of an l1 problem other than its frame and signals, as yet unchecked."""

    eps: Any
    penalty: Any
    weights: Any
    #: If positive, a signal with m observed nodes gets eps = 0.9 noise sqrt(m).
    noise: float = 0.0


def register_response(module: nn.Module, name: str, response: Any) -> None:
    """Attach a response to a layer, so that it changes device and trains with the layer."""
    if response is not None and not callable(response):
        response = _checks.as_floating(response, name)
        if (
            response.ndim
            and isinstance(frame := module.frame, UnionFrame)
            and [*frame.parameters()]
        ):
            warn(
                f"As this union learns, its vectors change places, and fixed {name} would go to "
                "those of another part. Pass a function, as in lambda f: union.join(1, 2).",
                UserWarning,
            )
    register(module, name, response)


def evaluate(response: Any, frequencies: Tensor, name: str) -> Tensor:
    """Return a response's values at K frequencies, shape (..., K)."""
    values = response(frequencies) if callable(response) else response
    values = _checks.as_floating(values, name, frequencies.device)
    if values.ndim == 0:
        values = values.expand(len(frequencies))
    return _checks.vectors(values, len(frequencies), name, "frame vector")


def frequencies_for(frame: Frame, x: Tensor) -> Tensor:
    """Return the frame's frequencies in the precision of a computation on x."""
    return cast(frame.frequencies, x.new_empty(0, dtype=working_dtype(x)))


def noise_radius(noise: float, counts: Tensor) -> Tensor:
    """The eps of signals with these numbers of observed nodes, for this standard deviation."""
    return 0.9 * noise * counts.sqrt()


def check_fidelity(eps: Any, penalty: Any) -> tuple[Tensor, Tensor | None]:
    """Check `eps` (the constrained form) and `penalty` (the lasso). A problem may use only one."""
    eps = _checks.nonnegative(eps, "eps")
    if penalty is None:
        return eps, None
    remedy = "Pass eps to bound the misfit, or penalty to charge for it, not both."
    if check_any(eps != 0, f"Got both eps and a penalty. {remedy}"):
        raise ValueError(
            f"Got both eps={_checks.offender(eps, eps != 0):g} and a penalty. {remedy}"
        )
    return eps, _checks.nonnegative(penalty, "penalty", strict=True)


def check_weights(weights: Any, frequencies: Tensor) -> Tensor:
    """Evaluate l1 weights, and check that they are non-negative and not all zero."""
    values = _checks.nonnegative(evaluate(weights, frequencies, "weights"), "weights")
    message = "weights are all zero, so any fit would do. Make some of them positive."
    if check_any(~values.any(-1), message):
        raise ValueError(message)
    return values


def build_l1_problem(
    frame: Any, y: Any, mask: Any, terms: Terms
) -> tuple[Operator, Problem, Tensor]:
    """Check a user's l1 problem on a frame or matrix, and put it into the solver's form.

    Returns:
        The operator F, the problem with one row per signal, and the checked signals, shape
        (..., N), whose shape and dtype the result takes.
    """
    matrix = None if isinstance(frame, Frame) else _matrix_operator(frame)
    y, observed = _checks.readings(y, mask, frame.num_nodes if matrix is None else matrix.rows)
    eps, penalty, weights, noise = terms
    if noise:
        eps = noise_radius(noise, observed.sum(-1).to(working_dtype(y.real)))
    eps, penalty = check_fidelity(eps, penalty)
    if weights is not None:
        if matrix is not None and callable(weights):
            raise TypeError("A plain matrix has no frequencies, so weights must be a tensor.")
        frequencies = (
            frequencies_for(frame, y) if matrix is None else y.real.new_zeros(matrix.columns)
        )
        weights = check_weights(weights, frequencies)

    batch = y.shape[:-1]
    shapes = {"eps": eps.shape, "penalty": () if penalty is None else penalty.shape}
    for name, shape in {**shapes, "weights": () if weights is None else weights.shape[:-1]}.items():
        if len(shape) > len(batch) or any(
            have not in (1, want) for have, want in zip(shape[::-1], batch[::-1], strict=False)
        ):
            raise ValueError(
                f"{name} has batch shape {tuple(shape)}, which does not broadcast to the signals' "
                f"{tuple(batch)}. Pass one for all signals, or one per signal."
            )
    operator = operator_for(frame, y) if matrix is None else matrix
    return *l1.build_problem(operator, y, observed, eps, penalty, weights), y


def _matrix_operator(value: Any) -> Operator:
    if isinstance(value, nn.Module):
        raise TypeError(
            f"Expected a dg.Frame or a matrix, but got a {type(value).__name__}. "
            "Make a frame from a graph, as in dg.LiDGFF(graph)."
        )
    return Dense(_checks.matrix(value))
