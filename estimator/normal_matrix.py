"""Cholesky's method for compiled code, on matrices too small to be worth a call to LAPACK.

A matrix is flat, its rows start `stride` apart, and only its upper triangle is read. It may
be of float32 or float64.
"""

import math
from typing import Any

import numpy as np

from hwsync.estimator.compiling import EXACT, INNER, jit
from hwsync.estimator.lanes import (
    DOUBLE_LANES,
    HALF_DOUBLE_LANES,
    HALF_LANES,
    add_product,
    flat_table,
    group_zeros_like,
    half_zeros_like,
    load_group,
    load_half,
    store,
    total,
)


@jit(**EXACT)
def new_matrix(unknowns: int, sides: int, precision: Any) -> tuple[np.ndarray, int]:
    """Room for a normal matrix with right-hand sides in the columns after it, and its stride."""
    stride = (unknowns + max(sides, DOUBLE_LANES) + DOUBLE_LANES - 1) // DOUBLE_LANES * DOUBLE_LANES
    return flat_table((unknowns + 4) * stride, precision), stride


@jit(**INNER)
def factorise(matrix: np.ndarray, stride: int, size: int, columns: int) -> None:
    """Cholesky's U, with A = U^T U, in place; columns from `size` on become U^-T times them."""
    width, rounding = (HALF_LANES, 1e-7) if matrix.itemsize == 4 else (HALF_DOUBLE_LANES, 1e-15)
    for k in range(0, size, 4):  # four rows share each load of an earlier one
        first, row = k & -width, k * stride
        least = (
            rounding * matrix[row + k],
            rounding * matrix[row + stride + k + 1],
            rounding * matrix[row + 2 * stride + k + 2],
            rounding * matrix[row + 3 * stride + k + 3],
        )
        for column in range(first, columns, width):
            a = b = c = d = half_zeros_like(matrix)
            for j in range(k):
                above, at = load_half(matrix, j * stride + column), np.uint64(j * stride + k)
                a = add_product(a, above, matrix[at])
                b = add_product(b, above, matrix[at + np.uint64(1)])
                c = add_product(c, above, matrix[at + np.uint64(2)])
                d = add_product(d, above, matrix[at + np.uint64(3)])
            own = row + column
            store(matrix, own, load_half(matrix, own) - a)
            store(matrix, own + stride, load_half(matrix, own + stride) - b)
            store(matrix, own + 2 * stride, load_half(matrix, own + 2 * stride) - c)
            store(matrix, own + 3 * stride, load_half(matrix, own + 3 * stride) - d)
        for i in range(k, min(k + 4, size)):
            row, pivot = i * stride, np.float64(matrix[i * stride + i])
            for j in range(k, i):
                pivot -= matrix[j * stride + i] ** 2
            root = math.sqrt(max(pivot, least[i - k], 1e-100))
            for column in range(first, columns, width):
                value = load_half(matrix, row + column)
                for j in range(k, i):
                    above = load_half(matrix, j * stride + column)
                    value = add_product(value, above, -matrix[j * stride + i])
                store(matrix, row + column, value * (1 / root))
            for column in range(first // DOUBLE_LANES * DOUBLE_LANES, i):
                matrix[row + column] = 0.0
            matrix[row + i] = root


@jit(**INNER)
def substitute(
    matrix: np.ndarray, stride: int, size: int, values: np.ndarray, out: np.ndarray
) -> None:
    """A^-1 `values`, which are overwritten, from `factorise`'s U. Both are `stride` long."""
    for row in range(size):
        known = values[row] / matrix[row * stride + row]
        for column in range(row // DOUBLE_LANES * DOUBLE_LANES, size, DOUBLE_LANES):
            above = load_group(matrix, row * stride + column)
            store(values, column, add_product(load_group(values, column), above, -known))
        out[row] = known
    for row in range(stride):
        values[row], out[row] = out[row], 0.0
    for row in range(size - 1, -1, -1):
        sums, last = group_zeros_like(out), (size - 1) // DOUBLE_LANES * DOUBLE_LANES
        for column in range(last, row - DOUBLE_LANES, -DOUBLE_LANES):
            sums = add_product(
                sums, load_group(matrix, row * stride + column), load_group(out, column)
            )
        out[row] = (values[row] - total(sums)) / matrix[row * stride + row]


@jit(**INNER)
def inner(first: np.ndarray, second: np.ndarray) -> float:
    """The inner product of two vectors that fill whole lanes."""
    sums = group_zeros_like(first)
    for start in range(0, len(first), DOUBLE_LANES):
        sums = add_product(sums, load_group(first, start), load_group(second, start))
    return total(sums)


@jit(**INNER)
def inverse_block(matrix: np.ndarray, stride: int, size: int, first: int, out: np.ndarray) -> None:
    """B^T A^-1 B, where `factorise` had B in the columns from `first` on; `out` is (n, lane)."""
    for i in range(len(out)):
        products = group_zeros_like(matrix)
        for row in range(size):
            at = row * stride + first
            products = add_product(products, load_group(matrix, at), matrix[at + i])
        store(out, i, products)
