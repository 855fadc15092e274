"""Finds what the members of a batched GP have in common, so that it is computed only once.

It works on NumPy arrays, once for each reading of a model. `batched_moments.py` uses the result.
"""

import math
from typing import NamedTuple

import numpy as np

Shape = tuple[int, ...]


class Pooled(NamedTuple):
    """The training data of G groups of members, in terms of each group's u distinct inputs.

    Attributes:
        groups: The batch shape B, with 1 for each axis along which members are in one group.
        inputs: `G x u x d`. A group with fewer than u repeats some, which get no weight.
        shared: `G x u x r`, the columns of the root of K⁻¹ that a group's members share.
        own: `B x u x w`, each member's weights and its other columns.
    """

    groups: Shape
    inputs: np.ndarray
    shared: np.ndarray
    own: np.ndarray


def pooled(
    inputs: np.ndarray, weights: np.ndarray, root: np.ndarray, groups: Shape, epsilon: float
) -> Pooled:
    """Pools `B x n x d` inputs, `B x n` weights and `B x n x r` roots within `groups`.

    `epsilon` is the precision of the roots. Members with too little in common are kept apart.
    """
    batch, n = inputs.shape[:-2], inputs.shape[-2]
    order = sorted(range(len(batch)), key=lambda axis: groups[axis] == 1)

    def by_group(array: np.ndarray) -> np.ndarray:
        """`G x members x ...`."""
        array = array.transpose(*order, *range(len(batch), array.ndim))
        return array.reshape(math.prod(groups), -1, *array.shape[len(batch) :])

    grouped = by_group(inputs)
    varies = (grouped != grouped[:, :1]).any((0, 1, 3))  # For each of the n training points.
    distinct, places = _distinct(grouped, varies)
    G, u, _ = distinct.shape
    if u * varies.sum() > 4 * n * n + 4096:  # The members' columns would be mostly zeros.
        apart = [(inputs != inputs.take([0], axis)).any() for axis in range(len(batch))]
        finer = tuple(size if one else group for size, one, group in zip(batch, apart, groups))
        return pooled(inputs, weights, root, finer, epsilon)
    roots = by_group(root)
    first = np.where(varies[:, None], 0.0, roots[:, 0])
    tolerance = 8 * epsilon * np.abs(first).max(1)
    common = (np.abs(roots - first[:, None]).max((1, 2)) <= tolerance).all(0)
    shared = np.zeros((G, u, common.sum()))
    shared[:, : n - varies.sum()] = first[:, ~varies][..., common]
    columns = np.concatenate([by_group(weights)[..., None], roots[..., ~common]], -1)
    own = np.zeros((*columns.shape[:2], u, columns.shape[-1]))
    own[:, :, : n - varies.sum()] = columns[:, :, ~varies]
    group, member = np.arange(G)[:, None, None], np.arange(places.shape[1])[:, None]
    np.add.at(own, (group, member, places), columns[:, :, varies])  # A member may repeat a point.
    own = own.reshape(*(batch[axis] for axis in order), *own.shape[2:])
    return Pooled(groups, distinct, shared, own.transpose(*map(int, np.argsort(order)), -2, -1))


def _distinct(inputs: np.ndarray, varies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each group's `u x d` inputs, and the places among them of the members' varying inputs.

    `inputs` is `G x members x n x d`. Those that all members have at the same index come first.
    """
    fixed, varying = inputs[:, 0][:, ~varies], inputs[:, :, varies]
    if not varies.any():
        return fixed, np.zeros(varying.shape[:-1], dtype=np.intp)
    d = inputs.shape[-1]
    found = [np.unique(one.reshape(-1, d), axis=0, return_inverse=True) for one in varying]
    most = max(len(rows) for rows, _ in found)
    extra = np.stack([np.resize(rows, (most, d)) for rows, _ in found])
    places = np.stack([inverse for _, inverse in found]).reshape(varying.shape[:-1])
    return np.concatenate([fixed, extra], 1), fixed.shape[1] + places
