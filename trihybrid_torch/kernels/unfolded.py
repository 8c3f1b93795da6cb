"""The layers of `solver=unfolded`: the twin of `learning.layers.DualLayer` and its features."""

import math

import numpy as np

from trihybrid_torch.kernels.antennas import set_pattern
from trihybrid_torch.kernels.duality import normalize, receive, take_turn, transmit
from trihybrid_torch.kernels.jit import Array, helper, kernel
from trihybrid_torch.kernels.linalg import TINY, copy, squared

_FEATURES, _OWN_FEATURES, _OUTPUTS = 13, 4, 3


@helper
def _row_energies(a: Array) -> Array:
    energies = np.zeros(len(a))
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            energies[i] += squared(a[i, j])
    return energies


@helper
def _mean(x: Array) -> float:
    total = 0.0
    for entry in x:
        total += entry
    return total / len(x)


@helper
def _log_share(x: Array, features: Array, column: int) -> None:
    mean = max(_mean(x), TINY)
    for d in range(len(x)):
        features[d, column] = math.log(x[d] / mean + 1e-4) / 4


@helper
def _stream_features(old: Array, new: Array, beams: Array, sent: Array, priority: Array) -> Array:
    """`learning.parts.stream_features`. `beams` and `sent` are the adjoints of Torch's."""
    streams = len(old)
    features, mse, rates = np.zeros((streams, _FEATURES)), np.empty(streams), np.empty(streams)
    before, after = _row_energies(old), _row_energies(new)
    _log_share(after, features, 1)
    _log_share(_row_energies(sent), features, 2)
    _log_share(priority, features, 11)
    for d in range(streams):
        both, moved = before[d] + after[d] + 1e-12, 0.0
        for m in range(old.shape[1]):
            moved += squared(new[d, m] - old[d, m])
        features[d, 10] = mse[d] = squared(beams[d, d]) / max(priority[d], TINY)
        features[d, 0] = rates[d] = -math.log(mse[d] + 1e-12) / 8
        features[d, 3] = 4 * (after[d] - before[d]) / both
        features[d, 9] = 2 * math.sqrt(moved / both)
    for d in range(streams):
        features[d, 12] = _mean(rates)
        for j in range(streams):
            cross = squared(beams[d, j]) / max(priority[d], TINY)
            collision = 0.0 if j == d else cross / (cross + mse[j] + TINY)
            features[d, 8] += collision
            for i in range(_OWN_FEATURES):
                features[d, _OWN_FEATURES + i] += collision * (features[j, i] - features[d, i])
    return features


@helper
def _perceptron(features: Array, parameters: Array, bound: float) -> Array:
    """`learning.parts.Perceptron`, whose `parameters` are laid flat in Torch's order."""
    hidden = (len(parameters) - _OUTPUTS) // (_FEATURES + 1 + _OUTPUTS)
    first_bias, last_weight = hidden * _FEATURES, hidden * (_FEATURES + 1)
    outputs, units = np.empty((len(features), _OUTPUTS)), np.empty(hidden)
    for d in range(len(features)):
        for u in range(hidden):
            total = parameters[first_bias + u]
            for i in range(_FEATURES):
                total += parameters[u * _FEATURES + i] * features[d, i]
            units[u] = max(total, 0.0)
        for o in range(_OUTPUTS):
            total = parameters[last_weight + _OUTPUTS * hidden + o]
            for u in range(hidden):
                total += parameters[last_weight + o * hidden + u] * units[u]
            outputs[d, o] = bound * math.tanh(total / 2)
    return outputs


@helper
def _overshoot(weights: Array, old: Array, step: float) -> None:
    """Move the harmonics' `weights` further from `old`, and back onto their sphere."""
    radius = length = 0.0
    for s in range(1, len(weights)):
        radius += weights[s] ** 2
        weights[s] += step * (weights[s] - old[s])
        length += weights[s] ** 2
    for s in range(1, len(weights)):
        weights[s] *= math.sqrt(radius / max(length, TINY))


@helper
def _worth(channel: Array, n: int, offsets: Array, filters: Array, beams: Array) -> float:
    """‖Z[n, :]‖ for antenna n's present pattern."""
    ports, gains, energy = filters.shape[1], np.zeros(len(filters), channel.dtype), 0.0
    for k in range(len(offsets) - 1):
        for d in range(offsets[k], offsets[k + 1]):
            for m in range(ports):
                gains[d] += filters[d, m] * channel[k * ports + m, n]
    for d in range(len(gains)):
        value = 0j
        for j in range(len(gains)):
            value += beams[d, j] * gains[j]
        energy += squared(value)
    return math.sqrt(energy)


@helper
def _keep(sent: Array, peak: float, weights: Array, best_f: Array, best_weights: Array) -> None:
    copy(weights, best_weights)
    for n in range(sent.shape[1]):
        for d in range(len(sent)):
            best_f[n, d] = sent[d, n].conjugate() * (1 / math.sqrt(peak))


@helper
def _step_filters(new: Array, old: Array, steps: Array, beams: Array, emphasised: Array) -> None:
    for d in range(len(new)):
        gain, emphasis = math.exp(steps[d, 0]), math.exp(steps[d, 2])
        for m in range(new.shape[1]):
            new[d, m] = gain * (new[d, m] + steps[d, 1] * (new[d, m] - old[d, m]))
        for j in range(len(new)):
            emphasised[d, j] = emphasis * beams[d, j]


@helper
def _step_prices(prices: Array, sent: Array, step: float) -> None:
    for n in range(len(prices)):
        power = 0.0
        for d in range(len(sent)):
            power += squared(sent[d, n])
        prices[n] *= math.exp(step * (power - 1) / (power + 1))


@kernel
def run_layers(
    h: Array,
    filters: Array,
    prices: Array,
    weights: Array,
    best_f: Array,
    best_weights: Array,
    rates: Array,
    offsets: Array,
    user_weights: Array,
    turns: Array,
    turn_offsets: Array,
    parameters: Array,
    harmonics: bool,
    step_bound: float,
    price_floor: float,
) -> None:
    """Fill in each layer's rate and the best layer's precoder.

    A row of `parameters` is one layer's price step, pattern step and perceptron.
    """
    users, ports, antennas, count = h.shape
    streams = len(filters)
    channel = np.empty((users * ports, antennas), h.dtype)
    sent, old_weights = np.empty((streams, antennas), h.dtype), np.empty_like(weights)
    beams, emphasised = np.empty((2, streams, streams), h.dtype)
    following, priority = np.empty((streams, ports), np.complex128), np.empty(streams)
    for k in range(users):
        for d in range(offsets[k], offsets[k + 1]):
            priority[d] = user_weights[k]
    for n in range(antennas):
        set_pattern(h, n, weights, channel)
    copy(filters, following)
    record = -1.0
    for i in range(len(rates)):
        normalize(following, prices, price_floor, filters)
        peak = transmit(channel, filters, offsets, user_weights, prices, beams, sent)
        rates[i] = receive(channel, sent, peak, offsets, user_weights, following)
        if rates[i] > record:
            record = rates[i]
            _keep(sent, peak, weights, best_f, best_weights)
        if i == len(parameters):
            break
        scale = 1 / max(math.sqrt(streams * _mean(_row_energies(following))), TINY)
        for d in range(streams):
            for m in range(ports):
                following[d, m] *= scale
        features = _stream_features(filters, following, beams, sent, priority)
        steps = _perceptron(features, parameters[i, 2:], step_bound)
        _step_filters(following, filters, steps, beams, emphasised)
        turn = turns[turn_offsets[i] : turn_offsets[i + 1]]
        if count > 1 and len(turn):
            copy(weights, old_weights)
            take_turn(h, turn, offsets, filters, emphasised, harmonics, channel, prices, weights)
            for n in turn:
                if harmonics:
                    _overshoot(weights[n], old_weights[n], parameters[i, 1])
                    set_pattern(h, n, weights, channel)
                prices[n] = _worth(channel, n, offsets, filters, beams)
        _step_prices(prices, sent, parameters[i, 0])
