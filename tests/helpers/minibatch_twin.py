"""The mini-batch rule in plain dense NumPy, sharing no code with the package.

The problem is least squares, ‖A·(M + b + s) − Y‖²/2, whose curvature needs no probe. M is a matrix,
b a vector and s a vector with an l1 penalty. It leaves out the guards against wild batches.
"""

import numpy as np

ROWS, COLUMNS, L1, DECAY = 134, 130, 0.02, 0.1
SIZES = ROWS * COLUMNS, COLUMNS, COLUMNS
BLOCKS = slice(0, 67 * COLUMNS), slice(67 * COLUMNS, SIZES[0])
VECTOR, SPARSE = slice(SIZES[0], -COLUMNS), slice(-COLUMNS, None)


def output(a, x):
    return a @ x[: SIZES[0]].reshape(ROWS, COLUMNS) + x[VECTOR] + x[SPARSE]


def gradient(a, y, x):
    residual = output(a, x) - y
    return np.concatenate([(a.T @ residual).ravel(), residual.sum(0), residual.sum(0)])


def whitened(block):
    left, values, right = np.linalg.svd(block.reshape(-1, COLUMNS), full_matrices=False)
    values = values / np.linalg.norm(values, 8)
    for a, b, c in (6.5544, -13.5806, 7.2096), (3.2153, -2.4112, 0.5013):
        values = a * values + b * values**3 + c * values**5
    return (left * values @ right).ravel() * np.linalg.norm(block) / np.linalg.norm(values)


def with_prox(x, step):
    x = x.copy()
    x[SPARSE] = np.sign(x[SPARSE]) * np.maximum(abs(x[SPARSE]) - step * L1, 0)
    return x


def square(vector):
    """Each entry's square, or the mean over a row of M or over s, which share a second moment."""
    squares = vector**2
    for part in (*(slice(row * COLUMNS, (row + 1) * COLUMNS) for row in range(ROWS)), SPARSE):
        squares[part] = squares[part].mean()
    return squares


def to_gain(losses):
    """The highest of the first eight losses, more if they rose, or the lowest of the last eight."""
    first, whole = np.array(losses[:8]), max(8, len(losses) // 8 * 8)
    rises = first - np.minimum.accumulate(first)
    return max(*first, *(first / 2 + rises), min(losses[whole - 8 : whole]))


def minibatch_rule(start, batches, w, local_steps, factors):
    """Yields every agent's x after each of the `batches`, which hold every agent's (A, Y)."""
    agents, entries = start.shape
    laplacian, share = np.eye(agents) - w, min(1, np.log2(local_steps) / 4)
    memory, x, mixed = max(10, 2 * local_steps), start.copy(), start.copy()
    u, m, z, v, subgradients = np.zeros((5, agents, entries))
    bend, slope, recent = np.zeros((3, agents))
    trusted, drift = np.sqrt((x**2).mean(1)), 0.0
    sigma, losses = trusted / np.sqrt(entries), [[] for _ in range(agents)]
    for t, (batch, factor) in enumerate(zip(batches, factors, strict=True), 1):
        is_exchange, annealing = t % local_steps == 0, np.sqrt(1 + t / 200)
        shift = np.zeros_like(x)
        if is_exchange:
            shift, mixed = w @ x - x + 0.6 * share * (w @ x - mixed), w @ x
        c, s = np.zeros((2, agents, entries))
        for i, (a, y) in enumerate(batch):
            g = gradient(a, y, x[i])
            losses[i].append(((output(a, x[i]) - y) ** 2).sum() / 2)
            norm, scale = np.linalg.norm(g), np.sqrt((x[i] ** 2).mean())
            recent[i] = norm if t == 1 else min(recent[i], norm) if t == 2 else recent[i]
            recent[i] += (norm - recent[i]) / 20
            c[i] = g + u[i]
            v[i] += (square(c[i]) - v[i]) / (t - 1) if t > 1 else 0
            n = 0.81 * (m[i] - subgradients[i]) + 0.19 * c[i]
            metric = np.maximum(v[i], 4 * square(n)) ** -0.5
            n *= metric
            direction = np.concatenate([*(whitened(n[b]) for b in BLOCKS), n[SIZES[0] :]])
            length = sigma[i] / annealing / (1 + 3 * (np.sqrt(local_steps) - 1) * drift**2)
            if t <= 4 or t % 8 == 0:
                plain = x[i] - length * direction
                move = with_prox(plain, length * metric[-1]) - x[i]
                pushed = (plain - x[i] - move) / (length * metric[-1])
                bend[i] += ((output(a, move) ** 2).sum() / 2 / length**2 - bend[i]) / 4
                slope[i] += (abs((c[i] + pushed) @ move) / length - slope[i]) / 4
            before = x[i] - factor * (length * direction + min(length, 0.01) * DECAY * x[i])
            x[i] = with_prox(before + shift[i], factor * length * metric[-1])
            s[i] = (before + shift[i] - x[i]) / (factor * length * metric[-1])
            q = sigma[i] / annealing * bend[i] / slope[i]
            excess = length * slope[i] / (0.04 * agents ** (1 - share) * to_gain(losses[i]))
            scale = max(scale, 0.03)
            trusted[i] = scale if q < 0.02 or t == 1 else trusted[i]
            growth = min(2, min(0.22 / q, 1 / excess) ** np.clip(2 / t, 0.05, 1))
            ceiling = 0.15 * min(scale, 1.25 * trusted[i]) * annealing
            sigma[i] = max(sigma[i], min(sigma[i] * growth, ceiling))
            sigma[i] *= min(1, 0.6 / (factor * (1 + share) * q), 1 / excess) ** 0.05
        if is_exchange:
            seen, disagreement = np.minimum(1, (u**2).sum(1) / recent**2).mean(), laplacian @ z
            if 1 < t == local_steps:
                seen = np.mean([max(0, 1 - own[-1] / to_gain(own)) for own in losses])
            drift = max(seen, drift * t / (t + local_steps / 2))
            m, subgradients = m * (1 - share * drift), subgradients * (1 - share * drift)
            u -= (0.35 + 0.45 * share) * disagreement
            m -= disagreement * (local_steps == 1)  # it is then z
            z = (1 - local_steps / memory) * (z - disagreement)
            sigma[:] = np.exp(np.log(sigma).mean())
            bend[:], slope[:], trusted[:] = bend.mean(), slope.mean(), trusted.mean()
        if t > 1:
            m, subgradients = 0.9 * m + 0.1 * (c + s), 0.9 * subgradients + 0.1 * s
            z += (c + s) / memory
        yield x.copy()
