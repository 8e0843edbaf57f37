"""The stages of `Imputer.fit`, in order.

1. Group the columns by quantity (`quantity_groups.py`), and fit an imputer to each larger group.
2. Set gross outliers aside (`outliers.py`), and learn a graph if none was given.
3. Split the readings into training and validation cells (`validation.py`).
4. Choose the transform of the readings (`transform_selection.py`).
5. Select and fit a prior (`model_selection.py`).
6. Calibrate its standard deviations, and estimate its error (`calibration.py`).
7. Fit the bridge across empty rows, unless the prior fills them better (`priors/ou_bridge.py`).
8. Record the distribution of the errors (`error_distribution.py`).
9. Weigh the prior against each group's own imputer (`quantities.py`), or else fit kriging for
   places without a sensor (`kriging_selection.py`).
10. Fit an imputer to the increments of cumulative columns (`meters.py`).
"""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._labels import listed
from .._memory import require_memory
from .._options import option
from .._warnings import shows_progress, warn
from ..graphs.similarity import from_signals
from . import (
    calibration,
    meters,
    post_selection,
    predict,
    transform_selection,
    validation,
)
from .model import ImputerState
from .model_selection import (
    MAX_DENSE_NODES,
    ROUNDS,
    TEMPORAL_ROUNDS,
    ModelSelector,
    Selected,
)
from .outliers import OutlierDetector
from .priors.sparse_prior import Sparse
from .quantities import Quantities
from .quantity_groups import infer_groups, members
from .target_transforms import (
    BoxCoxTransform,
    CircularTransform,
    ColumnwiseTransform,
    TargetTransform,
    apparent_turn,
)
from .validation import HeldOutFills, Holdout

# Decomposing a graph of more nodes than this gives a warning that it is slow.
_SLOW_FROM = 3000
# Of the groups that the readings show, at most _MAX_ALONE get an imputer of their own: the largest,
# with at least this number of columns. A smaller group has too little to fill itself from.
_MIN_ALONE_COLUMNS = 3
_MAX_ALONE = 16
# From this number of rows on, a fit that ends with harmonic interpolation gives a warning.
_MANY_ROWS = 30
# Nodes with less than this fraction of the fullest node's readings do not count in the expected
# error. They have hardly any validation cells, so only the standard deviations describe them.
_MIN_READINGS_RATIO = 0.25
# The sparse prior warns if |mean| / std of the readings exceeds this.
_LARGE_OFFSET = 1000


def fit(
    imputer: ImputerState,
    y: Tensor,
    observed: Tensor,
    wanted: Tensor | None,
    names: list[str] | None,
    progress: bool,
    groups: Tensor | None = None,
) -> None:
    """Fit to float64 tables (sequences, rows, N), which are zero in their gaps.

    Args:
        imputer: The imputer to fit.
        y: The tables.
        observed: True at their readings.
        wanted: The rows whose gaps count towards the expected error, or None for all.
        names: The columns' names, for a graph that is learned.
        progress: Show a progress bar.
        groups: The quantity of each column, numbered from 0, if the table names them.
    """
    # Older optimisers use the default device. Set it only if need be, since that slows torch down.
    is_default = torch.empty(0).device == y.device
    with contextlib.nullcontext() if is_default else torch.device(y.device):
        _fit_levels(imputer, y, observed, wanted, names, progress, groups)
        imputer.meters = None
        if imputer.temporal and imputer.circular is None and imputer.method != "sparse":
            _fit_meters(imputer, y, observed, progress)


def _fit_levels(
    imputer: ImputerState,
    y: Tensor,
    observed: Tensor,
    wanted: Tensor | None,
    names: list[str] | None,
    progress: bool,
    groups: Tensor | None = None,
) -> HeldOutFills:
    """Stages 1 to 9. Return the fills of the validation cells."""
    from tqdm import tqdm

    are_named = groups is not None
    if groups is None and _may_hold_several_quantities(imputer):
        groups = infer_groups(y, observed)
        unread = (~observed.any(0).any(0)).nonzero()[:, 0].tolist()
        if groups is not None and unread and not imputer.learns_graph:
            _warn(
                "The columns hold different quantities, and nothing tells which is in those "
                f"without readings: {listed(names[i] if names else i for i in unread)}. They are "
                "filled as the most common one."
            )
    # Each warning is given once: by the quantities' own imputers if they are named.
    alone = {}
    if groups is not None:
        with _muted(not are_named):
            alone = _fit_alone(imputer, y, observed, wanted, progress, groups, are_named)
    total = TEMPORAL_ROUNDS if imputer.temporal else ROUNDS
    with (
        _muted(are_named),
        tqdm(
            desc="Fitting", total=total, delay=3, disable=not (progress and shows_progress())
        ) as bar,
    ):
        detector, observed = _detect_outliers(imputer, y, observed, groups, names)
        y = y * observed
        if imputer.learns_graph:
            _learn_graph(imputer, y, observed, names)
        _require_room(imputer, y)
        imputer.to(y.device, y.dtype)
        imputer.screen = detector
        imputer.quantities = None if groups is None else Quantities(groups, y)
        fills = _fit_prior(imputer, y, observed, wanted, alone, bar.update)
        if imputer.estimate == "mean":
            post_selection.refine_errors(imputer, y, observed, fills)
        bar.update(total - bar.n)
    return fills


def _may_hold_several_quantities(imputer: ImputerState) -> bool:
    """Columns that each have a place of their own are stations, which measure one quantity."""
    if imputer.circular is not None or imputer.method == "sparse":
        return False
    places = None if imputer.learns_graph else imputer.harmonic.graph.coordinates
    return places is None or 1.5 * len(places.cpu().unique(dim=0)) < len(places)


def _fit_alone(
    imputer: ImputerState,
    y: Tensor,
    observed: Tensor,
    wanted: Tensor | None,
    progress: bool,
    groups: Tensor,
    are_named: bool,
) -> dict[int, tuple[ImputerState, HeldOutFills]]:
    """Fit an imputer to each named quantity, or else to the larger groups."""
    by_size = sorted(enumerate(members(groups)), key=lambda pair: -len(pair[1]))
    if not are_named:
        by_size = [pair for pair in by_size[:_MAX_ALONE] if len(pair[1]) >= _MIN_ALONE_COLUMNS]
    fitted = {}
    for group, columns in by_size:
        part = imputer.for_columns(None if imputer.learns_graph else columns)
        # A graph that links the quantities may leave a group that was inferred in pieces.
        if not are_named and 3 * int(part.harmonic.components.max()) >= len(columns):
            part = imputer.for_columns(None)
        own = y[..., columns], observed[..., columns]
        if own[1].any():
            fitted[group] = part, _fit_levels(part, *own, wanted, None, progress)
    return dict(sorted(fitted.items()))


def _detect_outliers(
    imputer: ImputerState,
    y: Tensor,
    observed: Tensor,
    groups: Tensor | None,
    names: list[str] | None,
) -> tuple[OutlierDetector | None, Tensor]:
    """Fit an outlier detector. Return it and the inliers' mask."""
    if imputer.circular is not None:
        return None, observed
    for columns in [None] if groups is None else members(groups):
        own = (y, observed) if columns is None else (y[..., columns], observed[..., columns])
        if own[1].any() and (turn := apparent_turn(*own)):
            circular = option("circular", float(f"{turn:.5g}"))
            which, remedy = "", f"pass {circular}"
            if columns is not None:
                which = f" of {listed(names[i] if names else i for i in columns.tolist())}"
                remedy = f"fill them apart from the other columns, with {circular}"
            _warn(
                f"The readings{which} look like angles, which wrap round at {turn:.5g}, but they "
                f"are filled as plain numbers. If they are angles, {remedy}."
            )
            if columns is None:
                return None, observed
    detector, outlier = OutlierDetector.fitted(y, observed, imputer.temporal)
    if count := int(outlier.sum()):
        _warn(
            f"{count:,} of {int(observed.sum()):,} readings lie far from what the others predict. "
            "They stay in the table, but no fill rests on them. Imputer.surprise and dgff check "
            "find them."
        )
    return detector, observed & ~outlier


def _learn_graph(
    imputer: ImputerState, y: Tensor, observed: Tensor, names: list[str] | None
) -> None:
    if imputer.circular is not None:
        transformer = CircularTransform(y.shape[-1], imputer.circular, y).fit(y, observed)
        y, observed = transformer.transform(y, observed)
    imputer.adopt(from_signals(y, observed))
    imputer.harmonic.graph.node_names = names or None


def _is_large(imputer: ImputerState) -> bool:
    """Whether only the priors are tried whose cost is linear in the nodes."""
    is_large = imputer.harmonic.num_nodes > MAX_DENSE_NODES and imputer.method != "sparse"
    return is_large or imputer.num_vectors is not None


def _require_room(imputer: ImputerState, y: Tensor) -> None:
    """Refuse a dense prior that cannot fit in memory, and warn of one that would be slow."""
    if not _is_large(imputer):
        size = y.shape[-1]
        remedy = f"Use the prior for large graphs: pass {option('num_vectors', 200)}"
        remedy += f", and leave out {option('method')}." if imputer.method == "sparse" else "."
        require_memory(240 * size**2, y.device, f"Fitting a dense prior on {size:,} nodes", remedy)
        if size > _SLOW_FROM:
            _warn(f"Fitting a dense prior on {size:,} nodes may take hours. {remedy}")


def _fit_prior(
    imputer: ImputerState,
    y: Tensor,
    observed: Tensor,
    wanted: Tensor | None,
    alone: dict[int, tuple[ImputerState, HeldOutFills]],
    on_round: Callable[[], object],
) -> HeldOutFills:
    generator, harmonic = torch.Generator().manual_seed(imputer.seed), imputer.harmonic
    imputer.errors = imputer.kriging = None
    holdout = Holdout(y, observed, harmonic.reached, generator, imputer.temporal)
    columns = [] if imputer.quantities is None else members(imputer.quantities.groups)
    shared = {
        g: fills.val_mask for g, (_, fills) in alone.items() if fills.truth.shape[:2] == y.shape[:2]
    }
    if shared:
        holdout.adopt_cells(
            torch.cat([columns[g] for g in shared]), torch.cat([*shared.values()], -1)
        )
    parts = [_fit_box_cox(imputer, holdout.columns(own)) for own in columns]
    transformer: TargetTransform
    if imputer.circular is not None:
        transformer = CircularTransform(y.shape[-1], imputer.circular, y).fit(y, observed)
    elif parts:
        transformer = transform_selection.columnwise(parts, columns, y, observed)
    else:
        transformer = _fit_box_cox(imputer, holdout)
    imputer.scale = transformer
    z, observed = transformer.transform(y, observed)
    _fit_node_moments(imputer, z, observed)

    selector = ModelSelector(
        holdout.transformed(z, transformer.for_loss),
        harmonic,
        imputer.sparse_frame,
        imputer.temporal,
        _periods(imputer, y.shape[1]),
        generator,
        on_round,
    )
    method = "gaussian" if imputer.circular or parts or imputer.num_vectors else imputer.method
    selected = (
        selector.among_large(method == "auto") if _is_large(imputer) else selector.among_all(method)
    )
    imputer.fitted_prior, imputer.bridge = selected.prior, None
    # The index of "harmonic", "gaussian" or "sparse" in the imputer's _PRIORS.
    code = 0 if selected.prior is None else (2 if isinstance(selected.prior, Sparse) else 1)
    imputer.prior_code = imputer.prior_code.new_tensor(code)
    validated = selected.joint or selected.rowwise
    if isinstance(transformer, ColumnwiseTransform):
        for part, own in zip(parts, columns, strict=True):
            transform_selection.fit_columnwise_zero_inflation(transformer, part, own, *validated)
    elif isinstance(transformer, BoxCoxTransform):
        transform_selection.fit_zero_inflation(transformer, *validated)

    counts = observed.sum((0, 1))
    gaps = ~observed & (counts > _MIN_READINGS_RATIO * counts.max())
    if wanted is not None:
        gaps &= wanted.view(len(y), -1, 1).repeat(len(z) // len(y), 1, 1).to(gaps.device)
    with torch.no_grad():
        factors = post_selection.calibrate(imputer, transformer, selected, z, observed, gaps)
        fills = calibration.held_out_fills(transformer, validated, factors)
        if imputer.quantities is not None:
            post_selection.finish_quantities(imputer, imputer.quantities, holdout, fills, alone)
        else:
            post_selection.finish_one_quantity(imputer, holdout, selected, fills)
    _warn_of_fallbacks(imputer, selected, selector)
    if imputer.method == "sparse":
        _warn_of_offset(z[observed])
    return fills


def _fit_box_cox(imputer: ImputerState, holdout: Holdout) -> BoxCoxTransform:
    y, observed = holdout.truth, holdout.observed
    if imputer.bounds == "auto":
        limits = transform_selection.limits(y[observed])
        transformer = BoxCoxTransform(y.shape[-1], y, *limits, inferred=True)
    else:
        transformer = BoxCoxTransform(y.shape[-1], y, *imputer.given_limits())
        low, high = transformer.limits.tolist()
        if outside := int((((y < low) | (y > high)) & observed).sum()):
            _warn(
                f"{outside:,} readings lie outside the bounds {low:g} to {high:g}. They stay as "
                "they are, and fills stay inside. Check the bounds, or mark those as missing."
            )
    if imputer.method != "sparse":  # a power of a sparse signal is not sparse
        transform_selection.choose_power(transformer, holdout, imputer.temporal)
    return transformer


def _fit_meters(imputer: ImputerState, y: Tensor, observed: Tensor, progress: bool) -> None:
    """If some columns are cumulative, fit an imputer to their increments, and calibrate it."""
    columns = meters.cumulative_columns(y, observed)
    if not len(columns):
        return
    y, observed = y[..., columns], observed[..., columns]
    steps, known = meters.increments_of(y, observed)
    increments = imputer.for_columns(None, **meters.INCREMENT_SETTINGS)
    if known.any():
        with _muted(True):
            _fit_levels(increments, steps, known, None, None, progress)
    else:  # no two readings are adjacent, so a gap's total is spread evenly
        _learn_graph(increments, y, observed, None)
        increments.to(y.device, y.dtype)
    imputer.meters = model = meters.Meters(columns, increments, y)

    generator = torch.Generator().manual_seed(imputer.seed)
    hidden = validation.shifted_gap_mask(observed, 0.1, generator)
    hidden |= observed & (validation.uniform(tuple(y.shape), generator, y) < 0.02)
    with torch.no_grad():
        estimate, cells = predict.fill_meters(model, y * ~hidden, observed & ~hidden, True)
    fills = HeldOutFills(y, hidden & cells, estimate)
    assert imputer.scale is not None
    model.std_factor.fill_(calibration.std_factor(imputer.scale, fills.with_std_times) or 1.0)
    if len(columns) == len(imputer.node_means) and fills.val_mask.any():
        imputer.held_out_error.fill_(fills.rmse())


@contextlib.contextmanager
def _muted(active: bool) -> Iterator[None]:
    """Drop the warnings about the data that arise in the block, if `active`."""
    with warnings.catch_warnings() if active else contextlib.nullcontext():
        if active:
            warnings.simplefilter("ignore", UserWarning)
        yield


def _periods(imputer: ImputerState, rows: int) -> list[float] | None:
    """The given periods that are shorter than the table, or None if they are to be detected."""
    if isinstance(imputer.period, str):
        return None
    periods = sorted(imputer.period or [])
    if unseen := [f"{period:g}" for period in periods if period >= rows]:
        _warn(
            f"A period of {' or '.join(unseen)} rows cannot be learned from stretches of {rows:,} "
            "rows, and is left out. Fit to more rows."
        )
    return [period for period in periods if period < rows]


def _fit_node_moments(imputer: ImputerState, z: Tensor, observed: Tensor) -> None:
    count = observed.sum((0, 1))
    means = z.sum((0, 1)) / count.clamp_min(1)
    pooled = z[observed].var() if count.sum() > 1 else math.inf
    known = imputer.harmonic.reached(count > 0)
    imputer.node_means = imputer.harmonic(means, count > 0).values.masked_fill(~known, math.nan)
    squares = ((z - means) * observed).square().sum((0, 1))
    imputer.node_variances = (squares + pooled) / count.clamp_min(1)


def _warn_of_fallbacks(imputer: ImputerState, selected: Selected, selector: ModelSelector) -> None:
    """Warn if the fit has fallen back on less than a user would expect."""
    rows = int(selector.observed.any(-1).sum())
    if math.isnan(imputer.expected_error):
        _warn(
            "Too few readings could be held out to measure the error: expected_error is NaN, and "
            "the standard deviations are not calibrated. Fit to more rows if you have them."
        )
    elif imputer.expected_error > 0 and selected.prior is None and rows >= _MANY_ROWS:
        lines = ", with straight lines across rows that have no reading" if imputer.temporal else ""
        _warn(
            "No learned prior did clearly better on held-out cells, so gaps are filled by "
            f"harmonic interpolation{lines}. More rows, or a truer graph, may help."
        )
    elif selected.joint is None and isinstance(imputer.period, list):
        _warn(
            "Neighbouring times did not help on held-out cells, or there were too few, so the "
            "period is not used. Check that the rows are in order of time."
        )


def _warn_of_offset(readings: Tensor) -> None:
    """l1 recovery is not invariant to a shift, and its tolerance is relative to a row's norm."""
    if len(readings) > 1 and readings.mean().abs() > _LARGE_OFFSET * readings.std() > 0:
        _warn(
            f"The readings are over {_LARGE_OFFSET:,} times as large as their variation, so the "
            'sparse prior may fill them far off. Subtract their offset, or use method="auto".'
        )


def _warn(message: str) -> None:
    warn(message, UserWarning)
