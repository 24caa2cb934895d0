"""Vectors as circuits take them: as amplitudes, and as the trees that the paper keeps in QRAM."""

from itertools import pairwise, product

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike

from qcnn_pl.core.errors import InputError, check_whole, suggest
from qcnn_pl.core.precision import register_size


def as_real(values: ArrayLike) -> np.ndarray:
    """An array or tensor as float64. In float32, probabilities miss 1 by too much for devices."""
    array = np.asarray(values if isinstance(values, np.ndarray) else qml.math.unwrap([values])[0])
    if np.iscomplexobj(array):
        raise InputError("The circuits load real vectors; got complex numbers.")
    return array.astype(np.float64, copy=False)


def as_rows(values: ArrayLike) -> np.ndarray:
    """One vector or a batch. A layer's weight arrives as (kernels, channels, height, width)."""
    vectors = as_real(values)
    return vectors.reshape(len(vectors), -1) if vectors.ndim > 2 else vectors


def pad(values: np.ndarray, axis: int = -1, size: int | None = None) -> np.ndarray:
    """Add zeros until the axis fills a register, or has this size."""
    widths = [(0, 0)] * values.ndim
    widths[axis] = (0, (size or 2 ** register_size(values.shape[axis])) - values.shape[axis])
    return np.pad(values, widths)


def unit(vectors: np.ndarray) -> np.ndarray:
    """Each vector along the last axis, divided by its norm."""
    return vectors / _norms(vectors)


def amplitudes(vectors: ArrayLike) -> np.ndarray:
    """|x⟩ for each vector along the last axis."""
    return pad(unit(as_real(vectors)))


def joint_amplitudes(first: ArrayLike, second: ArrayLike) -> np.ndarray:
    """(|0⟩|first⟩ + |1⟩|second⟩)/√2, broadcast over the leading axes."""
    first, second = as_real(first), as_real(second)
    dimension = first.shape[-1]
    if second.shape[-1] != dimension:
        raise InputError(
            f"The vectors must be equally long; got {dimension} and {second.shape[-1]}."
        )
    batch = np.broadcast_shapes(first.shape[:-1], second.shape[:-1])
    state = np.empty((*batch, 2, 2 ** register_size(dimension)))
    state[..., dimension:] = 0
    for branch, vectors in enumerate((first, second)):
        np.multiply(vectors, np.sqrt(0.5) / _norms(vectors), out=state[..., branch, :dimension])
    return state.reshape(*batch, -1)


def _norms(vectors: np.ndarray) -> np.ndarray:
    norms = np.sqrt(np.vecdot(vectors, vectors))[..., None]
    if not np.all((norms > 0) & (norms < np.inf)):
        raise InputError(
            "Only a finite, non-zero vector has a quantum state. Leave the others out."
        )
    return norms


class QramTree:
    """A vector as signed leaves under a binary tree of squared norms.

    Leading axes of ``vectors`` make independent trees.

    >>> tree = qc.circuits.QramTree([3.0, 0.0, 0.0])
    >>> tree.update(2, -4.0)
    >>> float(tree.norm)
    5.0
    """

    def __init__(self, vectors: ArrayLike) -> None:
        vectors = as_real(vectors)
        if vectors.ndim == 0 or vectors.shape[-1] == 0 or not np.isfinite(vectors).all():
            raise InputError("vectors must hold at least one number, and only finite ones.")
        self._dimension = vectors.shape[-1]
        # Adding 0 turns −0 into 0, whose angle is no rotation rather than a full turn.
        self._leaves = pad(vectors) + 0.0
        self._levels = [self._leaves**2]
        while (nodes := self._levels[0]).shape[-1] > 1:
            self._levels.insert(0, nodes[..., 0::2] + nodes[..., 1::2])

    @property
    def values(self) -> np.ndarray:
        """A copy of the stored vectors."""
        return self._leaves[..., : self._dimension].copy()

    @property
    def norm(self) -> np.ndarray:
        """The norm of each vector, read from its root."""
        return np.sqrt(self._levels[0][..., 0])

    def update(self, index: int | tuple[int, ...], value: float) -> None:
        """Set one entry. Only the log₂ d nodes above it are rewritten."""
        position = index if isinstance(index, tuple) else (index,)
        _check_position(position, (*self._leaves.shape[:-1], self._dimension))
        if not np.isfinite(value):
            raise InputError(f"value must be finite; got {value}.")
        tree, node = position[:-1], position[-1]
        self._leaves[position] = value + 0.0
        self._levels[-1][position] = value**2
        for parents, children in zip(self._levels[-2::-1], self._levels[:0:-1], strict=True):
            node //= 2
            parents[tree][node] = children[tree][2 * node] + children[tree][2 * node + 1]

    def angles(self) -> np.ndarray:
        """The RY angle of every inner node, level by level from the root.

        The last level reads the signed leaves, so real rotations alone give every sign.
        """
        children = [*(np.sqrt(level) for level in self._levels[1:-1]), self._leaves]
        return np.concatenate([2 * np.arctan2(c[..., 1::2], c[..., 0::2]) for c in children], -1)

    def sample(self, draws: int, rng: np.random.Generator, repeats: int = 1) -> np.ndarray:
        """How often each index comes in ``draws`` walks from the root: ℓ2 sampling.

        The walks go down together and split binomially at each node, so the time does not grow
        with ``draws``. The result has a first axis of ``repeats`` independent tallies.
        """
        counts = np.where(self._levels[0] > 0, draws, 0)[None].repeat(repeats, axis=0)
        for parents, children in pairwise(self._levels):
            left = rng.binomial(counts, children[..., 0::2] / np.where(parents > 0, parents, 1))
            counts = np.stack([left, counts - left], axis=-1).reshape(*counts.shape[:-1], -1)
        return counts[..., : self._dimension]


class QramMatrix:
    """A matrix as the paper stores it: a tree for each row, and a tree of the rows' norms.

    Attributes:
        rows: The trees behind :func:`load_rows`.
        norms: The tree behind :func:`load_norms`.
    """

    def __init__(self, matrix: ArrayLike) -> None:
        if (matrix := as_real(matrix)).ndim != 2:
            raise InputError(f"matrix must have two axes; got shape {matrix.shape}.")
        self.rows = QramTree(matrix)
        self.norms = QramTree(self.rows.norm)

    def update(self, row: int, column: int, value: float) -> None:
        """Set one entry, in time logarithmic in the size of the matrix."""
        self.rows.update((row, column), value)
        self.norms.update(row, float(np.sqrt(self.rows._levels[0][row, 0])))


def _check_position(position: tuple[int, ...], shape: tuple[int, ...]) -> None:
    if len(position) != len(shape) or not all(
        0 <= index < size for index, size in zip(position, shape, strict=True)
    ):
        raise InputError(f"Position {position} is outside the shape {shape}.")


Position = tuple[int, int, int]
_POOLS = ("max", "avg", None)


class NextLayerQram:
    """The next layer's patch matrix, filled one sample at a time.

    A position counts once however often it is measured, and one never measured counts as 0.

    Args:
        shape: (channels, height, width) of the feature map that is being measured.
        kernel_size: Of the next layer, which has stride 1 and no padding.
        pool: ``"max"``, ``"avg"`` or ``None``.
        pool_size: The side of a pooling window.

    Attributes:
        pooled: The next layer's input so far.
        patches: Its patch matrix A, as trees.

    >>> qram = qc.circuits.NextLayerQram((1, 2, 4), kernel_size=1, pool="max")
    >>> for row, column, value in [(0, 0, 1.0), (1, 1, 3.0), (0, 0, 1.0)]:
    ...     qram.write(0, row, column, value)
    >>> qram.pooled, qram.kept
    (array([[[3., 0.]]]), {(0, 1, 1)})
    """

    def __init__(
        self,
        shape: Position,
        kernel_size: int | tuple[int, int],
        pool: str | None = None,
        pool_size: int = 2,
    ) -> None:
        if pool not in _POOLS:
            raise InputError(f"pool cannot be {pool!r}. {suggest(pool, _POOLS)}")
        check_whole("pool_size", pool_size, lowest=1)
        self._shape, self._pool = tuple(shape), pool
        self._window = pool_size if pool else 1
        self._kernel = (kernel_size, kernel_size) if isinstance(kernel_size, int) else kernel_size
        channels, height, width = shape
        self.pooled = np.zeros((channels, height // self._window, width // self._window))
        self._grid = tuple(np.subtract(self.pooled.shape[1:], self._kernel) + 1)
        if min(*self._grid, *self._kernel) < 1:
            raise InputError(
                f"kernel_size {kernel_size} does not fit the pooled map, {self.pooled.shape[1:]}."
            )
        self.patches = QramMatrix(np.zeros((np.prod(self._grid), channels * np.prod(self._kernel))))
        self._windows: dict[Position, dict[Position, float]] = {}

    @property
    def kept(self) -> set[Position]:
        """The positions that reach the next layer, and so pass gradient back."""
        if self._pool == "max":  # A tie goes to the first position in reading order, as in torch.
            return {max(sorted(seen), key=seen.__getitem__) for seen in self._windows.values()}
        return {position for seen in self._windows.values() for position in seen}

    def write(self, channel: int, row: int, column: int, value: float) -> None:
        """Take in one measured pixel."""
        position = (channel, row, column)
        _check_position(position, self._shape)
        if not 0 <= value < np.inf:
            raise InputError(f"value must be a finite activation, from 0; got {value}.")
        cell = (channel, row // self._window, column // self._window)
        past_last_window = cell[1] >= self.pooled.shape[1] or cell[2] >= self.pooled.shape[2]
        if past_last_window or value == 0:
            return
        seen = self._windows.setdefault(cell, {})
        seen.setdefault(position, value)
        values = seen.values()
        self._store(cell, max(values) if self._pool == "max" else sum(values) / self._window**2)

    def _store(self, cell: Position, value: float) -> None:
        """Write a pooled pixel into every patch that covers it."""
        self.pooled[cell] = value
        channel, row, column = cell
        height, width = self._kernel
        for down, across in product(range(height), range(width)):
            top, left = row - down, column - across
            if 0 <= top < self._grid[0] and 0 <= left < self._grid[1]:
                entry = (channel * height + down) * width + across
                self.patches.update(top * self._grid[1] + left, entry, value)
