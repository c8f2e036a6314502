"""The twin of `core.outage`, forward and backward. It works in double precision for any problem.

At the root, ln(gamma) changes by c0 dK + c1 dk1 + c2 dk2, where k1 and k2 are the first and second
derivatives of K in the scale of s D. So its gradients follow from those of K, which for the
coefficients a and the tilted mean mu and covariance Sigma are

    dK / d conj(mean) = p = a mu        dK / dQ = p p^H + a + a Sigma a
"""

import math
from typing import NamedTuple

import numpy as np

from unfold_irs.core.outage import LEAST_STRIDE, MAX_STEPS, MAX_STRIDE, NEAR, TOLERANCE
from unfold_irs.kernels.simd.jit import allocating, kernel, routine
from unfold_irs.kernels.simd.shared import release, share

_EPS = float(np.finfo(float).eps)
_TINY = 1e-100


class Tensors(NamedTuple):
    """What the rates depend on, or their gradients in each; an empty one is then not wanted."""

    direct: np.ndarray
    tx_irs: np.ndarray
    irs_user: np.ndarray
    error_covariance: np.ndarray
    beamformers: np.ndarray
    reflection: np.ndarray


class _User(NamedTuple):
    """The workspace of one user."""

    channel: np.ndarray  #: its row of Z, [N]
    coloured: np.ndarray  #: C F, [N, G]
    scale: np.ndarray  #: from amplitudes to their units, [G]
    mean: np.ndarray  #: [G], in those units
    covariance: np.ndarray  #: [G, G], in those units
    coefficients: np.ndarray  #: a, [G]
    means: np.ndarray  #: mu, Sigma a mu and (Sigma a)^2 mu: [3, G]
    covariances: np.ndarray  #: Sigma and Sigma a Sigma: [2, G, G]
    scratch: np.ndarray  #: [G]


class _Cumulants(NamedTuple):
    """Those of s D without the noise, and the interference's part in them."""

    k1: float
    k2: float
    k3: float
    i1: float
    i2: float
    i3: float


@allocating
def _new_user(antennas: int, groups: int) -> _User:
    return _User(
        np.empty(antennas, np.complex128),
        np.empty((antennas, groups), np.complex128),
        np.empty(groups),
        np.empty(groups, np.complex128),
        np.empty((groups, groups), np.complex128),
        np.empty(groups),
        np.empty((3, groups), np.complex128),
        np.empty((2, groups, groups), np.complex128),
        np.empty(groups, np.complex128),
    )


@routine
def _abs2(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@routine
def _dot(x: complex, y: complex) -> float:
    return x.real * y.real + x.imag * y.imag


@routine
def _receive(user: _User, given: Tensors, b: int, k: int) -> None:
    """Set the channel, and the mean and the covariance of conj(x)."""
    beams, error = given.beamformers[b], given.error_covariance[b, k]
    (antennas, groups), channel = beams.shape, user.channel
    for n in range(antennas):
        channel[n] = given.direct[b, k, n]
    for m in range(given.tx_irs.shape[1]):
        path = complex(given.irs_user[b, k, m]) * given.reflection[b, m]
        for n in range(antennas):
            channel[n] += path * given.tx_irs[b, m, n]
    for j in range(groups):
        amplitude = 0j
        for n in range(antennas):
            amplitude += channel[n] * beams[n, j]
            total = 0j
            for other in range(antennas):
                total += (0j + error[n, other] + error[other, n].conjugate()) * beams[other, j]
            user.coloured[n, j] = total * 0.5
        user.mean[j] = amplitude.conjugate()
        for i in range(j + 1):
            total = 0j
            for n in range(antennas):
                total += beams[n, i].conjugate() * user.coloured[n, j]
            user.covariance[i, j], user.covariance[j, i] = total, total.conjugate()
    _lift(user, beams)


@routine
def _lift(user: _User, beams: np.ndarray) -> None:
    """If rounding has left Q indefinite, double a lift until Cholesky's method goes through."""
    (antennas, groups), covariance, powers = beams.shape, user.covariance, user.scale
    largest = 0.0
    for j in range(groups):
        powers[j] = 0.0
        for n in range(antennas):
            powers[j] += _abs2(0j + beams[n, j])
        for i in range(j + 1):
            if powers[i] * powers[j] > 0:
                largest = max(largest, _abs2(covariance[i, j]) / (powers[i] * powers[j]))
    lift, more = 0.0, _EPS * math.sqrt(largest)
    while 0 < more < math.inf and not _is_definite(user, lift):
        lift, more = more, 2 * more
    for j in range(groups):
        covariance[j, j] = covariance[j, j].real + lift * powers[j]


@routine
def _is_definite(user: _User, lift: float) -> bool:
    rest, groups = user.covariances[0], len(user.mean)
    for i in range(groups):
        for j in range(i):
            rest[i, j] = user.covariance[i, j]
        rest[i, i] = user.covariance[i, i].real * (1 + _EPS ** (2 / 3) / 2) + lift * user.scale[i]
    for beam in range(groups):
        pivot = rest[beam, beam].real + _TINY
        if pivot <= 0:
            return False
        for i in range(beam + 1, groups):
            for j in range(beam + 1, i + 1):
                rest[i, j] -= rest[i, beam] * rest[j, beam].conjugate() * (1 / pivot)
    return True


@routine
def _normalise(user: _User, own: int) -> tuple[float, float]:
    """Bring x to its units. The results are the noise in them, and the mean SINR."""
    groups, covariance, scale = len(user.mean), user.covariance, user.scale
    signal, interference = 0.0, 1.0
    for j in range(groups):
        variance = max(covariance[j, j].real, 0.0)
        covariance[j, j] += _EPS ** (2 / 3) * variance
        if j == own:
            signal = _abs2(user.mean[j]) + variance
        else:
            interference += _abs2(user.mean[j]) + variance
    covariance[own, own] += _TINY + _EPS**2 * (signal + _TINY)
    for i in range(groups):
        scale[i] = 1 / math.sqrt(signal + _TINY if i == own else interference)
        user.mean[i] *= scale[i]
    for i in range(groups):
        for j in range(groups):
            covariance[i, j] *= scale[i] * scale[j]
    return 1 / interference, signal / interference


@routine
def _tilt(user: _User, own: int, s: float, gamma: float) -> float:
    """Set the coefficients, mu and Sigma. The result is the divergence."""
    groups, a, column = len(user.mean), user.coefficients, user.scratch
    mean, shift, covariance = user.means[0], user.means[1], user.covariances[0]
    for i in range(groups):
        a[i], shift[i] = -s if i == own else s * gamma, 0
        for j in range(groups):
            covariance[i, j] = user.covariance[i, j]
    divergence = 0.0
    for beam in range(groups):
        fall = a[beam] * covariance[beam, beam].real
        divergence += math.log1p(fall - 2 if fall > 1 else -fall)
        factor, lead = a[beam] / (1 - fall), user.mean[beam] + shift[beam]
        for i in range(groups):
            column[i] = covariance[beam, i]
        for i in range(groups):
            gain = column[i].conjugate() * factor
            shift[i] += gain * lead
            for j in range(groups):
                covariance[i, j] += gain * column[j]
    for i in range(groups):
        mean[i] = user.mean[i] + shift[i]
        divergence += a[i] * (covariance[i, i].real + _dot(shift[i], mean[i]))
    return divergence


@routine
def _cumulants(user: _User, own: int) -> _Cumulants:
    """Also completes ``means`` and ``covariances`` from their first entries."""
    groups, a, means = len(user.mean), user.coefficients, user.means
    covariance, covariance_1 = user.covariances[0], user.covariances[1]
    for order in range(2):
        for i in range(groups):
            total = 0j
            for j in range(groups):
                total += covariance[i, j] * means[order, j] * a[j]
            means[order + 1, i] = total
    for i in range(groups):
        for j in range(i + 1):
            total = 0j
            for n in range(groups):
                total += covariance[i, n] * covariance[j, n].conjugate() * a[n]
            covariance_1[i, j], covariance_1[j, i] = total, total.conjugate()
    k1 = k2 = k3 = i1 = i2 = i3 = 0.0
    for i in range(groups):
        variance_2 = 0.0
        for j in range(groups):
            variance_2 += a[j] * _dot(covariance[i, j], covariance_1[i, j])
        mean = means[0, i]
        first = a[i] * (covariance[i, i].real + _abs2(mean))
        second = a[i] * (covariance_1[i, i].real + 2 * _dot(mean, means[1, i]))
        third = a[i] * (2 * variance_2 + 2 * _abs2(means[1, i]) + 4 * _dot(mean, means[2, i]))
        k1, k2, k3 = k1 + first, k2 + second, k3 + third
        if i != own:
            i1, i2, i3 = i1 + first, i2 + second, i3 + third
    return _Cumulants(k1, k2, k3, i1, i2, i3)


@routine
def _slopes(c: _Cumulants, w: float) -> tuple[float, float, float, float]:
    """r, dr / dw, and the slopes of w r in ln(s) and in ln(gamma)."""
    log_ratio = math.log(c.k2 / (w * w)) / 2
    in_w = 1 - (1 + log_ratio) / (w * w)
    slope_s = in_w * c.k2 + 1 + c.k3 / (2 * c.k2)
    return w + log_ratio / w, in_w, slope_s, (c.i3 - c.k3 * c.i2 / c.k2) / (2 * c.k2)


@routine
def _signed_root(divergence: float, s: float) -> float:
    return math.copysign(math.sqrt(max(2 * divergence, _TINY)), s)


@routine
def _first_tilt(user: _User, own: int, target: float) -> float:
    _tilt(user, own, 0.0, 1.0)
    for j in range(len(user.mean)):
        user.coefficients[j] = -1.0 if j == own else 1.0
    c = _cumulants(user, own)
    deviation = math.sqrt(c.k2)
    w = target - c.k3 / (6 * c.k2 * deviation)
    return math.copysign(min(max(abs(w), LEAST_STRIDE), MAX_STRIDE), w) / deviation


@routine
def _search(user: _User, own: int, noise: float, target: float) -> tuple[float, float]:
    """The root s and gamma."""
    s, gamma = _first_tilt(user, own, target), 1.0
    for _ in range(MAX_STEPS):
        w = _signed_root(_tilt(user, own, s, gamma), s)
        c = _cumulants(user, own)
        k1, i1 = c.k1 + s * gamma * noise, c.i1 + s * gamma * noise
        r, _, slope_s, slope_gamma = _slopes(c, w)
        miss = r - target
        excess = max(w * miss * (1 - min(max(miss / w, 0.0), 1.0) / 2), -1.0)
        if abs(miss) >= NEAR:
            slope_s, slope_gamma = c.k2, 0.0
        in_gamma = (c.k2 * excess / slope_s - k1) / (i1 - c.k2 * slope_gamma / slope_s)
        in_s = -(excess + slope_gamma * in_gamma) / slope_s - in_gamma * c.i2 / c.k2
        in_t = in_s + in_gamma

        variance = user.covariances[0, own, own].real
        of_signal = s * s * variance * (variance + 2 * _abs2(user.means[0, own]))
        change = in_t**2 * c.k2 - 2 * in_t * in_gamma * (c.k2 - c.i2) + in_gamma**2 * of_signal
        damping = MAX_STRIDE / max(math.sqrt(max(change, MAX_STRIDE**2)), -in_s, -in_t)
        growth = 1 + damping * in_s
        s, gamma = s * growth, gamma * (1 + damping * in_gamma / growth)
        if not abs(miss) + abs(in_gamma) > TOLERANCE:
            break
    return s, gamma


@routine
def _pull_to_amplitudes(
    user: _User, own: int, noise: float, s: float, gamma: float, d_log_gamma: float
) -> None:
    """Replace ``mean`` and ``covariance`` by the gradients in the unscaled y and Q."""
    w = _signed_root(_tilt(user, own, s, gamma), s)
    c = _cumulants(user, own)
    _, in_w, slope_s, slope_gamma = _slopes(c, w)
    unit = d_log_gamma / (slope_s * (c.i1 + s * gamma * noise) / c.k2 - slope_gamma)
    c0, c2 = -unit * in_w, unit / (2 * c.k2)
    c1 = -c2 * (2 + c.k3 / c.k2)
    groups, a, scale, means = len(user.mean), user.coefficients, user.scale, user.means
    covariance, covariance_1 = user.covariances[0], user.covariances[1]
    # Both results have a factor a on each side, which is left out until the end.
    combined = user.scratch
    for i in range(groups):
        combined[i] = (c0 + c1) * means[0, i] + (c1 + 2 * c2) * means[1, i] + 2 * c2 * means[2, i]
        user.mean[i] = 2 * a[i] * scale[i] * combined[i].conjugate()
    for i in range(groups):
        for j in range(groups):
            covariance_2 = 0j
            for n in range(groups):
                covariance_2 += covariance[i, n] * covariance_1[n, j] * a[n]
            total = (c0 + 2 * c1 + 2 * c2) * covariance[i, j] + (c1 + 4 * c2) * covariance_1[i, j]
            total += (combined[i] - c0 * means[0, i]) * means[0, j].conjugate()
            total += means[0, i] * combined[j].conjugate()
            moved = (means[0, i] + means[1, i]) * (means[0, j] + means[1, j]).conjugate()
            total += 2 * c2 * (covariance_2 + moved)
            user.covariance[i, j] = total * (a[i] * scale[i] * a[j] * scale[j])
        user.covariance[i, i] += (c0 + c1) * a[i] * scale[i] ** 2


@routine
def _pull_to_tensors(user: _User, given: Tensors, gradients: Tensors, b: int, k: int) -> None:
    """Add this user's part, from the gradients in y and Q."""
    beams, d_y, d_q, d_channel = given.beamformers[b], user.mean, user.covariance, user.channel
    antennas, groups = beams.shape
    for n in range(antennas):
        total = 0j
        for j in range(groups):
            d_beam = user.channel[n].conjugate() * d_y[j]
            for i in range(groups):
                d_beam += 2 * user.coloured[n, i] * d_q[i, j]
            gradients.beamformers[b, n, j] += d_beam
            total += d_y[j] * beams[n, j].conjugate()
        d_channel[n] = total
        if len(gradients.direct):
            gradients.direct[b, k, n] = total
        if len(gradients.error_covariance):
            for j in range(groups):
                total = 0j
                for i in range(groups):
                    total += beams[n, i] * d_q[i, j]
                for other in range(antennas):
                    gradients.error_covariance[b, k, n, other] += (
                        total * beams[other, j].conjugate()
                    )
    for m in range(given.tx_irs.shape[1]):
        to_user, tile, d_path = given.irs_user[b, k, m], given.reflection[b, m], 0j
        for n in range(antennas):
            d_path += d_channel[n] * given.tx_irs[b, m, n].conjugate()
        gradients.reflection[b, m] += d_path * to_user.conjugate()
        if len(gradients.irs_user):
            gradients.irs_user[b, k, m] = d_path * tile.conjugate()
        if len(gradients.tx_irs):
            for n in range(antennas):
                gradients.tx_irs[b, m, n] += d_channel[n] * (to_user * tile).conjugate()


@kernel
def outage_forward(
    first: int,
    last: int,
    given: Tensors,
    groups: np.ndarray,
    target: float,
    nats: np.ndarray,
    roots: np.ndarray,
) -> None:
    """Write the rates [B, K] and ``roots`` [B, K, 2] of instances ``first`` to ``last - 1``."""
    user = share(_new_user(given.beamformers.shape[1], given.beamformers.shape[2]))
    for b in range(first, last):
        for k, own in enumerate(groups):
            _receive(user, given, b, k)
            noise, mean_sinr = _normalise(user, own)
            s, gamma = _search(user, own, noise, target)
            nats[b, k], roots[b, k, 0], roots[b, k, 1] = math.log1p(gamma * mean_sinr), s, gamma
    release(user)


@kernel
def outage_backward(
    first: int,
    last: int,
    given: Tensors,
    groups: np.ndarray,
    roots: np.ndarray,
    d_nats: np.ndarray,
    gradients: Tensors,
) -> None:
    """Add to ``gradients``, which begin at zero and are PyTorch's, 2 d / d conj(x)."""
    user = share(_new_user(given.beamformers.shape[1], given.beamformers.shape[2]))
    for b in range(first, last):
        for k, own in enumerate(groups):
            _receive(user, given, b, k)
            noise, mean_sinr = _normalise(user, own)
            s, gamma = roots[b, k, 0], roots[b, k, 1]
            sinr = gamma * mean_sinr
            _pull_to_amplitudes(user, own, noise, s, gamma, d_nats[b, k] * sinr / (1 + sinr))
            _pull_to_tensors(user, given, gradients, b, k)
    release(user)
