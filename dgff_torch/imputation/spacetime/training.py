"""Self-supervised training of the residual network, on readings hidden by simulated gaps.

With r the error of the corrected estimate, the loss of a hidden cell is

    (1 - a) |r| / MAE + a r^2 / (2 MSE) + b (1.4 |r_z| / (std exp(t)) + t).

MAE and MSE are those of the linear estimate, a is _SQUARED_WEIGHT, and b is _NLL_WEIGHT. The last
term is a Laplace negative log likelihood, which fits the log std factor t to the standardised error
r_z. The optimiser is AdamW, with an exponential moving average (EMA) of the weights and early
stopping on the validation cells.

Loshchilov and Hutter (2019), "Decoupled weight decay regularization", ICLR.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .. import validation
from ..validation import Holdout
from .features import FeatureExtractor, Features, LinearEstimate
from .residual_mlp import ResidualMLP
from .whittle_em import WhittleEM

#: With fewer readings the network overfits, and training it would only cost time.
LEAST_READINGS = 15_000
#: The most evaluations on the validation cells. Each calls `on_round`.
ROUNDS = 12
# The fraction of the readings that each mask hides.
_HIDDEN_FRACTION = 0.15
_MAX_MASKS = 12
# The most hidden cells that all masks together contribute.
_MAX_EXAMPLES = 600_000
# The most steps of the solve for one mask. Only a nearly singular prior needs more.
_MAX_SOLVE_STEPS = 60
_BATCH = 512
# Training takes about one step for every _EXAMPLES_PER_STEP examples, up to _MAX_STEPS.
_EXAMPLES_PER_STEP = 100
_MAX_STEPS = 4800
_LEARNING_RATE = 6e-3
_WEIGHT_DECAY = 0.1
# The rate per step of the EMA of the weights. The EMA is what is evaluated and kept.
_EMA_RATE = 0.01
# Training stops after this number of evaluations without an improvement.
_PATIENCE = 4
# The fraction of the linear estimate's validation loss that a network must save to be kept.
_MIN_GAIN = 0.007
# The weights a and b in the loss.
_SQUARED_WEIGHT = 0.2
_NLL_WEIGHT = 0.3
# The candidates for `Spacetime.trust`.
_CORRECTION_WEIGHTS = (0.35, 0.7, 1.0)


class _Examples(NamedTuple):
    """Hidden cells' features, linear estimates, standard deviations and standardised truths."""

    features: Features
    linear: Tensor
    std: Tensor
    truth: Tensor


def train(em: WhittleEM, holdout: Holdout, linear: LinearEstimate) -> None:
    """Give `em.prior` a residual network, if one beats `linear` on the validation cells."""
    prior, generator = em.prior, em.generator
    means, scales = prior.rows.means.detach(), prior.rows.scales

    def residuals(values: Tensor, truth: Tensor, nodes: Tensor) -> Tensor:
        mean, scale = means[nodes], scales[nodes]
        found, wanted = (holdout.for_loss(mean + scale * x, nodes) for x in (values, truth))
        return found - wanted

    with torch.no_grad():
        examples = _concatenated(list(_examples(em)))
        truth, val_mask = prior.rows.standardised(holdout.truth, holdout.val_mask)
        val = _sample_examples(em, linear, truth, val_mask, _MAX_EXAMPLES // 10)
    if not (len(examples.truth) and len(val.truth)):
        return
    network = ResidualMLP(prior.num_nodes, len(prior.spectra.periods), val.linear, generator)
    network.ranges = torch.stack(examples.features.context.aminmax(dim=0))

    best, idle = residuals(val.linear, val.truth, val.features.nodes), 0
    baseline, goal = best, (1 - _MIN_GAIN) * validation.loss(best)
    for average in _optimise(network, examples, residuals, generator):
        em.on_round()
        correction, idle = average(val.features)[0], idle + 1
        for weight in _CORRECTION_WEIGHTS:
            candidate = residuals(val.linear + weight * correction, val.truth, val.features.nodes)
            if (
                validation.is_better(candidate, best)
                and validation.loss(candidate) < goal
                and validation.is_significant(candidate, baseline)
            ):
                prior.corrector, best, idle = copy.deepcopy(average).to(scales), candidate, 0
                prior.trust.fill_(weight)
        if idle == _PATIENCE:
            break


def _examples(em: WhittleEM) -> Iterator[_Examples]:
    """Most masks shift the table's own gaps. Every fourth adds blocks, as later tables may have."""
    train_mask, generator = em.train_mask, em.generator
    per_mask = _HIDDEN_FRACTION * int(train_mask.sum())
    count = min(max(round(_MAX_EXAMPLES / per_mask), 4), _MAX_MASKS)
    for i in range(count):
        hidden = validation.shifted_gap_mask(
            train_mask, _HIDDEN_FRACTION, generator, elsewhere=True
        )
        if i % 4 == 3 or hidden.sum() < _HIDDEN_FRACTION / 4 * train_mask.sum():
            hidden |= validation.random_block_mask(train_mask, _HIDDEN_FRACTION, generator)
        linear = em.estimate(train_mask & ~hidden, hidden, max_iter=_MAX_SOLVE_STEPS)
        yield _sample_examples(em, linear, em.z, hidden, _MAX_EXAMPLES // count)


def _sample_examples(
    em: WhittleEM, linear: LinearEstimate, z: Tensor, hidden: Tensor, limit: int
) -> _Examples:
    """The examples of at most `limit` of the hidden cells."""
    cells = (hidden & linear.observed.any(1, keepdim=True)).flatten().nonzero()[:, 0]
    if len(cells) > limit:
        order = torch.randperm(len(cells), generator=em.generator, device="cpu")
        cells = cells[order[:limit].sort().values.to(cells.device)]
    extractor = FeatureExtractor(linear, em.prior.spectra)
    tables = linear.values, extractor.variance().sqrt(), z
    return _Examples(extractor.extract(cells), *(x.flatten()[cells].float() for x in tables))


def _concatenated(parts: list[_Examples]) -> _Examples:
    features, *others = zip(*parts, strict=True)
    return _Examples(
        Features(*map(torch.cat, zip(*features, strict=True))), *map(torch.cat, others)
    )


def _optimise(
    network: ResidualMLP,
    examples: _Examples,
    residuals: Callable[[Tensor, Tensor, Tensor], Tensor],
    generator: torch.Generator,
) -> Iterator[ResidualMLP]:
    """Run AdamW with warm-up and linear decay, and yield the EMA network ROUNDS times."""
    count = len(examples.truth)
    per_round = max(min(count // _EXAMPLES_PER_STEP, _MAX_STEPS) // ROUNDS, 50)
    start = residuals(examples.linear, examples.truth, examples.features.nodes)
    absolute, squared = (x.mean().clamp_min(1e-200) for x in (start.abs(), start.square()))
    average = copy.deepcopy(network).requires_grad_(False)
    parameters, averages = list(network.parameters()), list(average.parameters())
    optimiser = torch.optim.AdamW(
        parameters, _LEARNING_RATE, weight_decay=_WEIGHT_DECAY, fused=True
    )
    for step in range(steps := ROUNDS * per_round):
        if step % per_round == 0:  # once per round, because a copy to the device synchronises
            batches = torch.randint(count, (per_round, _BATCH), generator=generator, device="cpu")
            batches = batches.to(start.device)
        batch = batches[step % per_round]
        features = examples.features.select(batch)
        linear, std, truth = (x[batch] for x in examples[1:])
        with torch.enable_grad():
            correction, log_factor = network(features)
            residual = residuals(linear + correction, truth, features.nodes)
            loss = (
                1 - _SQUARED_WEIGHT
            ) * residual.abs() / absolute + _SQUARED_WEIGHT * residual.square() / (2 * squared)
            # The negative log likelihood of a Laplace distribution.
            score = (linear + correction.detach() - truth).abs() / std
            optimiser.zero_grad()
            (
                loss + _NLL_WEIGHT * (1.4 * score * (-log_factor).exp() + log_factor)
            ).mean().backward()
        nn.utils.clip_grad_norm_(parameters, 1.0, foreach=True)
        optimiser.param_groups[0]["lr"] = _LEARNING_RATE * min((step + 1) / 30, 1 - step / steps)
        optimiser.step()
        for mean, parameter in zip(averages, parameters, strict=True):
            mean.lerp_(parameter.detach(), max(_EMA_RATE, 4 / (step + 4)))
        if (step + 1) % per_round == 0:
            yield average
