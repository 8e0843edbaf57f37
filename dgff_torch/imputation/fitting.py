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
from . import calibration, kriging_selection, meters, predict, transform_selection, validation
from .error_distribution import ErrorDistribution
from .model import ImputerState
from .model_selection import (
    LEAST_ROWS,
    MAX_DENSE_NODES,
    ROUNDS,
    TEMPORAL_ROUNDS,
    ModelSelector,
    Selected,
)
from .outliers import OutlierDetector
from .priors.ou_bridge import OUBridge
from .priors.sparse_prior import Sparse
from .quantities import Quantities, joint_weight
from .quantity_groups import infer_groups, members
from .spacetime.spacetime_prior import Spacetime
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
# The number of folds in which all readings are hidden, for estimate="mean".
_MEAN_FOLDS = 8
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
    # Each warning is given once: by the quantities' own imputers if they are named.
    with _muted(not are_named):
        alone = (
            {}
            if groups is None
            else _fit_alone(imputer, y, observed, wanted, progress, groups, are_named)
        )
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
            _refine_errors(imputer, y, observed, fills)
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
        size, remedy = (
            y.shape[-1],
            f"Use the prior for large graphs: pass {option('num_vectors', 200)}",
        )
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
        factors = _calibrate(imputer, transformer, selected, z, observed, gaps)
        fills = calibration.held_out_fills(transformer, validated, factors)
        if imputer.quantities is not None:
            _finish_quantities(imputer, imputer.quantities, holdout, fills, alone)
        else:
            _finish_one_quantity(imputer, holdout, selected, fills)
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


def _finish_one_quantity(
    imputer: ImputerState, holdout: Holdout, selected: Selected, fills: HeldOutFills
) -> None:
    """Set the bounds' slack and the distribution of the errors, and fit kriging."""
    transformer, (split, estimate) = imputer.scale, selected.joint or selected.rowwise
    assert transformer is not None
    if isinstance(transformer, BoxCoxTransform):
        readings, limits = holdout.truth[holdout.observed], transformer.limits
        transformer.slack = transform_selection.slack(limits, readings, fills.rmse())
        imputer.errors = ErrorDistribution([fills], limits[:1])
    if (sites := kriging_selection.sites_of(imputer, split.y)) is not None:
        # The validation's estimate completes the table well enough, and costs nothing more.
        z = split.truth.where(split.observed, (selected.at_gaps or estimate).values)
        has_readings = holdout.observed.any(0).any(0)
        imputer.kriging = kriging_selection.fit_kriging(
            sites,
            imputer.harmonic,
            transformer,
            z,
            split.observed,
            has_readings,
            imputer.node_means,
        )
        # In a few rows, a node may lack readings by chance, and is a gap like any other.
        are_few = min(int(holdout.observed.any(-1).sum()), int(has_readings.sum())) < LEAST_ROWS
        if are_few or isinstance(selected.prior, Sparse):
            imputer.kriging.unobserved = imputer.kriging.unobserved[:0].clone()


def _finish_quantities(
    imputer: ImputerState,
    quantities: Quantities,
    holdout: Holdout,
    fills: HeldOutFills,
    alone: dict[int, tuple[ImputerState, HeldOutFills]],
) -> None:
    """Calibrate each group by itself, and weigh the joint fills against its own imputer's."""
    transformer, columns, calibrated = imputer.scale, members(quantities.groups), []
    assert isinstance(transformer, ColumnwiseTransform)
    for group, own in enumerate(columns):
        part, limits = fills.columns(own), transformer.limits[:, own[0]]
        factor = calibration.std_factor(transformer, part.with_std_times)
        transformer.std_factors[own] *= factor
        calibrated.append(part.with_std_times(factor))
        readings = holdout.truth[..., own][holdout.observed[..., own]]
        transformer.slack[:, own] = transform_selection.slack(limits, readings, part.rmse())[
            :, None
        ]
        quantities.errors[group] = part.rmse()
        if group in alone:
            quantities.add(group, alone[group][0])
            quantities.weights[group], ratio = joint_weight(alone[group][1], part)
            quantities.errors[group] = ratio * alone[group][0].expected_error
    firsts = torch.stack([own[0] for own in columns])
    imputer.errors = ErrorDistribution(calibrated, transformer.limits[0, firsts])
    imputer.held_out_error = quantities.errors[quantities.groups].square().nanmean().sqrt()


@torch.no_grad()
def _refine_errors(imputer: ImputerState, y: Tensor, observed: Tensor, fills: HeldOutFills) -> None:
    """Estimate the errors' distribution from more cells, if the readings are skewed.

    A few storms decide a total, and a tenth of the readings has too few of them. So the other
    readings are hidden in turn as well. The prior was fitted to those, which flatters it a little.
    """
    errors, transformer = imputer.errors, imputer.scale
    if (
        errors is None
        or not isinstance(transformer, BoxCoxTransform)
        or fills.truth.shape != y.shape
    ):
        return
    if not ((transformer.power < 1).any() or transformer.shower.any() or errors.shortfalls.any()):
        return
    generator, left, found = (
        torch.Generator().manual_seed(imputer.seed),
        observed & ~fills.val_mask,
        [fills],
    )
    folds = validation.folds_like_gaps(observed, _MEAN_FOLDS, generator)
    for fold in range(_MEAN_FOLDS):
        given = observed & (folds != fold)
        estimate = predict.own_estimate(imputer, y * given, given, True, False)
        found.append(HeldOutFills(y, left & ~given, estimate))
    pooled = HeldOutFills.pooled(found)
    groups = (
        [pooled]
        if imputer.quantities is None
        else [pooled.columns(own) for own in members(imputer.quantities.groups)]
    )
    imputer.errors = ErrorDistribution(groups, errors.lows)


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


def _calibrate(
    imputer: ImputerState,
    transformer: TargetTransform,
    selected: Selected,
    z: Tensor,
    observed: Tensor,
    gaps: Tensor,
) -> Tensor:
    """Calibrate the standard deviations, fit the bridge if needed, and set the expected error.

    Returns the factors that calibrate the validation's own standard deviations.
    """
    factor = calibration.calibration(transformer, selected.rowwise) or 1e-12
    imputer.calibration = z.new_tensor(factor)
    validated, empty = selected.joint or selected.rowwise, ~observed.any(-1, keepdim=True)
    error, factors = calibration.rmse(transformer, validated), imputer.calibration
    # `gain` converts an error after the transform to the readings' units.
    gain = error / validated.holdout.rmse(validated.estimate.values) if error > 0 else 1
    error *= selected.error_ratio

    if isinstance(selected.prior, Spacetime):
        assert selected.at_gaps is not None
        std_factors = calibration.std_factors(transformer, validated)
        selected.prior.stretch.copy_(z.new_tensor(std_factors) / factor)
        holdout = validated.holdout
        has_reading = holdout.train_mask.any(-1, keepdim=True)
        among_readings = holdout.restricted(has_reading)
        factors = torch.where(has_reading, z.new_tensor(std_factors[0]), std_factors[1])
        if (own_gaps := gaps if selected.fills_outages else gaps & ~empty).any():
            error = calibration.error_at_gaps(
                transformer, validated, selected.at_gaps, own_gaps, std_factors
            )
        elif len(among_readings):
            error = calibration.rmse(transformer, validated._replace(holdout=among_readings))

    if not selected.fills_outages:
        outage = gain * _fit_bridge(imputer, z, observed)
        if fraction := float((gaps & empty).sum() / gaps.sum().clamp_min(1)):
            elsewhere = (1 - fraction) * error**2 if fraction < 1 else 0
            error = math.sqrt(elsewhere + fraction * outage**2)
    imputer.held_out_error = z.new_tensor(error)
    return factors


def _fit_bridge(imputer: ImputerState, z: Tensor, observed: Tensor) -> float:
    """Fit the bridge, if rows are times. Return the RMSE of fills in rows without a reading."""
    if not imputer.temporal:
        return float(imputer.node_variances.mean().sqrt())  # such rows get the nodes' means

    def fill(z: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
        if isinstance(prior := imputer.fitted_prior, Spacetime):
            informed = observed.any(-1, keepdim=True).expand_as(z)
            return prior(z, observed, inexact=True).values, informed
        estimate, informed = predict.prior_estimate(imputer, z, observed)
        return estimate.values, informed

    imputer.bridge = OUBridge(z.shape[-1], z)
    generator = torch.Generator().manual_seed(imputer.seed)
    return imputer.bridge.fit(z, observed, imputer.node_means, fill, generator)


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
