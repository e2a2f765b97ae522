"""A hand-written forward-backward in numba: the limit for the E-step, on one thread.

It does the same job as ours, from the same log weights: the log partition, each row's chance of
being a parent, and the weight that reaches the cap. Lanes are innermost, so that it vectorises.
"""

import numba
import numpy as np


@numba.njit(fastmath={"reassoc", "contract", "arcp", "nsz"}, error_model="numpy")
def forward_backward(begin, extend, switch, cap):
    rows, lanes = begin.shape
    step = np.empty((rows, cap, lanes))
    born, inverse = np.empty((rows, lanes)), np.empty((rows, lanes))
    ages, segments, length = np.zeros((cap, lanes)), np.ones((cap, lanes)), np.ones((cap, lanes))
    total, go_on, log_partition, spill = (
        np.ones(lanes),
        np.empty(lanes),
        np.zeros(lanes),
        np.zeros(lanes),
    )
    ages[0] = 1.0
    for row in range(rows):
        for lane in range(lanes):
            b, e = begin[row, lane], extend[row, lane]
            smaller = np.exp(-abs(b - e))
            log_partition[lane] += max(b, e) + np.log(total[lane])
            inverse[row, lane] = 1 / total[lane]
            spill[lane] += ages[cap - 1, lane] * inverse[row, lane]
            go_on[lane] = (smaller if b > e else 1.0) * inverse[row, lane]
            born[row, lane] = total[lane] = 1.0 if b > e else smaller
        for age in range(cap - 2, -1, -1):
            for lane in range(lanes):
                turn, s, n = switch[row, lane], segments[age, lane], length[age, lane]
                factor = step[row, age, lane] = go_on[lane] / (s if turn else n)
                ages[age + 1, lane] = ages[age, lane] * factor
                total[lane] += ages[age + 1, lane]
                segments[age + 1, lane], length[age + 1, lane] = s + turn, 1.0 if turn else n + 1
        ages[0] = born[row]
    log_partition += np.log(total)
    later = np.empty((cap, lanes))
    later[:] = 1 / total
    parent, unit = np.empty((rows, lanes)), np.empty(lanes)
    for row in range(rows - 1, -1, -1):
        for lane in range(lanes):
            parent[row, lane] = later[0, lane] * born[row, lane]
            unit[lane] = parent[row, lane] * inverse[row, lane]
        for age in range(cap - 1):
            for lane in range(lanes):
                later[age, lane] = unit[lane] + later[age + 1, lane] * step[row, age, lane]
        later[cap - 1] = unit
    return log_partition, parent, spill
