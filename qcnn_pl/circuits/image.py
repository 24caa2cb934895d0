"""The circuit that convolves a whole image, with no QRAM."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import chain, count, islice
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.wires import WiresLike

from qcnn_pl.circuits.gate_counts import fourier_gates, loading_gates, reflection_gates
from qcnn_pl.circuits.loading import RealGate, load_state
from qcnn_pl.circuits.matrix import KernelFrame, Reflections
from qcnn_pl.circuits.vectors import as_real, unit
from qcnn_pl.core.errors import InputError, check_whole

#: The weight of the even superposition. Most shots fall on it, as the pixels' amplitudes are small,
#: and they bring most of the noise. So it gets less than the half that a Hadamard test gives it.
REFERENCE_SHARE = 1 / 4


def image_test(
    image: Any, weight: Any, stride: int | Sequence[int] = 1, dilation: int | Sequence[int] = 1
) -> qml.measurements.ProbabilityMP:
    """Interfere the whole convolution Y of an image x with an even superposition of its n pixels.

    The pixel at position p of kernel F_q has the amplitude y = Y/λ, with λ = √K·s·‖x‖‖F_q‖. Here
    s is the largest singular value of the unit kernels, and K is the number of shifts: along each
    axis, the smaller of the kernel's size and the output's. The outcomes (0, p, q) and (1, p, q)
    have probabilities (1/√n ± √3·y)²/8, so their difference, times 2λ√(n/3), is Y.

    Args:
        image: Shaped ``(channels, *size)``, with any padding added, or a batch of such images.
        weight: The kernels, as torch holds them.
        stride: As in torch.
        dilation: As in torch.

    >>> qnode = qml.QNode(qc.circuits.image_test, qml.device("default.qubit"))
    >>> image, kernel = [[1.0, 2.0, 4.0, 2.0]], [[[-1.0, 1.0]]]
    >>> plus, minus = qnode(image, kernel).reshape(2, 4, -1)[:, :3, 0]
    >>> (2 * 10 * (plus - minus)).round(6)  # λ is 10, and n is 3.
    array([ 1.,  2., -2.])
    """
    image, weight = as_real(image), as_real(weight)
    shape = image.shape[image.ndim == weight.ndim :]
    if weight.ndim < 2 or len(shape) != weight.ndim - 1 or shape[0] % weight.shape[1]:
        raise InputError(
            "Expected an image (channels, *size) and kernels (count, channels, *size); "
            f"got {image.shape} and {weight.shape}."
        )
    layout = ImageLayout(shape, weight.shape, stride, dilation)
    return layout.interfere(image, layout.frame(weight))


class _Axis:
    """Along one axis, the pixel j = stride·p + dilation·k belongs to output p and kernel entry k.

    A register holds every k at once, or every p if those are fewer, and is subtracted from j. The
    register of j then holds the other term.

    Attributes:
        shifts: The numbers that are subtracted.
        taps: What the kernel's wires then read, for each k.
        places: What the position's wires read, for each p.
    """

    def __init__(self, size: int, kernel: int, stride: int, dilation: int) -> None:
        check_whole("stride", stride, 1)
        check_whole("dilation", dilation, 1)
        entries = range(0, kernel * dilation, dilation)
        starts = range(0, size - entries[-1], stride)
        if not starts:
            raise InputError(f"The kernel spans {entries[-1] + 1} pixels, and the image {size}.")
        self.shifts_by_entries = len(entries) <= len(starts)
        if self.shifts_by_entries:
            self.shifts, self.taps, self.places = entries, range(kernel), starts
        else:
            self.shifts, self.taps, self.places = starts, entries, range(len(starts))
        self.pixel_wires, self.shift_wires = _wires(size), _wires(len(self.shifts))
        self.tap_wires = self.taps[-1].bit_length()
        self.position_wires = self.pixel_wires + self.shift_wires - self.tap_wires

    def as_loaded(self, position: list[int], tap: list[int]) -> tuple[list[int], list[int]]:
        """Which of these wires hold j at first, and which hold the shift."""
        if self.shifts_by_entries:
            return position, tap
        high = self.pixel_wires - self.tap_wires
        return position[:high] + tap, position[high:]


class ImageLayout:
    """The registers of :func:`image_test`: the branch, a position for each axis, and the kernel.

    The kernel's register holds the channel and each axis's tap, until W turns it into q. It has
    room for one more index for each kernel, which W needs in order to be orthogonal.
    """

    def __init__(
        self, image: Sequence[int], weight: Sequence[int], stride: Any, dilation: Any
    ) -> None:
        (self.channels, *size), (self.kernels, _, *kernel_size) = image, weight
        steps = (np.broadcast_to(each, len(size)).tolist() for each in (stride, dilation))
        self.axes = [_Axis(*axis) for axis in zip(size, kernel_size, *steps, strict=True)]
        self.shifts = math.prod(len(axis.shifts) for axis in self.axes)
        self.positions = math.prod(len(axis.places) for axis in self.axes)

        wires, tap_wires = count(1), sum(axis.tap_wires for axis in self.axes)
        self.slots = self.channels * 2**tap_wires
        self._positions = [list(islice(wires, axis.position_wires)) for axis in self.axes]
        channel = list(islice(wires, _wires(self.slots + self.kernels) - tap_wires))
        taps = [list(islice(wires, axis.tap_wires)) for axis in self.axes]
        self.kernel, self.wires = list(chain(channel, *taps)), next(wires)
        self._loaded = list(map(_Axis.as_loaded, self.axes, self._positions, taps))
        pixels = (pixel for pixel, _ in self._loaded)
        self.image = list(chain(channel[len(channel) - _wires(self.channels) :], *pixels))

    def frame(self, weight: np.ndarray) -> KernelFrame:
        """W for these kernels. Each is zero on the channels of the other groups."""
        groups = self.channels // weight.shape[1]
        taps = [2**axis.tap_wires for axis in self.axes]
        table = np.zeros((groups, len(weight) // groups, groups, weight.shape[1], *taps))
        used: list[Any] = [slice(0, axis.taps.stop, axis.taps.step) for axis in self.axes]
        for group, kernels in enumerate(np.split(weight, groups)):
            table[group, :, group][:, :, *used] = kernels
        return KernelFrame.of(table.reshape(len(weight), -1), len(self.kernel))

    def interfere(self, images: np.ndarray, frame: KernelFrame) -> qml.measurements.ProbabilityMP:
        """:func:`image_test`, for kernels whose frame is made already."""
        batch, shape = np.split(images.shape, [images.ndim - 1 - len(self.axes)])
        state = np.zeros((*batch, 2, *(2 ** _wires(size) for size in shape.tolist())))
        pixels: Any = (..., 1, *map(slice, shape))
        state[pixels] = unit(images.reshape(*batch, -1)).reshape(images.shape)
        state = state.reshape(*batch, -1) * (1 - REFERENCE_SHARE) ** 0.5
        state[..., 0] = REFERENCE_SHARE**0.5
        # One branch holds the image. The other stays |0⟩, where a shift of 0 does nothing.
        qml.StatePrep(state, [0, *self.image])
        for axis, (pixel, shift) in zip(self.axes, self._loaded, strict=True):
            if shift:
                _superpose(range(len(axis.shifts)), shift)
                Shift(shift + pixel, len(shift), axis.shifts.step)
        # The other branch now gets the state that W turns into the even superposition.
        qml.X(0)
        for axis, position in zip(self.axes, self._positions, strict=True):
            if position:
                _superpose(axis.places, position)
        load_state(frame.reference, self.kernel, control=0).symbol = "Reference"
        Reflections(frame.mirrors, self.kernel)
        qml.Hadamard(0)
        return qml.probs(wires=range(self.wires))

    @cached_property
    def outcomes(self) -> np.ndarray:
        """The index of each pixel's two outcomes, shaped (2, kernels, positions)."""
        sizes = (2, *(2**axis.position_wires for axis in self.axes), 2 ** len(self.kernel))
        grid = np.ix_(range(2), *(axis.places for axis in self.axes), range(self.kernels))
        return np.ravel_multi_index(grid, sizes).reshape(2, -1, self.kernels).mT

    @property
    def gates(self) -> int:
        """The CNOT gates of :meth:`interfere`."""
        total = loading_gates(1 + len(self.image)) + loading_gates(len(self.kernel), 1)
        for axis in self.axes:
            total += loading_gates(axis.shift_wires, 1) + loading_gates(axis.position_wires, 1)
            if axis.shift_wires:
                total += 2 * (fourier_gates(axis.pixel_wires) + axis.pixel_wires * axis.shift_wires)
        return total + self.kernels * reflection_gates(len(self.kernel))


class Shift(RealGate):
    """|k⟩|j⟩ → |k⟩|j − step·k⟩, wrapping round. The first ``controls`` wires hold k."""

    symbol = "Shift"

    def __init__(self, wires: WiresLike, controls: int, step: int) -> None:
        self._hyperparameters = {"controls": controls, "step": step}
        super().__init__(wires=wires)

    def act(self, amplitudes: np.ndarray) -> np.ndarray:
        size = 2 ** (len(self.wires) - self.hyperparameters["controls"])
        k, j = np.divmod(np.arange(amplitudes.shape[1]), size)
        return amplitudes.take(k * size + (j + self.hyperparameters["step"] * k) % size, axis=1)

    @staticmethod
    def compute_decomposition(
        wires: WiresLike, controls: int, step: int
    ) -> list[qml.operation.Operator]:
        """In the Fourier basis, a subtraction is one phase for each two bits (Draper, 2000)."""
        target = wires[controls:]
        gates = [qml.QFT(target)]
        for significance, control in enumerate(reversed(wires[:controls])):
            for place, wire in enumerate(target, start=1):
                angle = -2 * np.pi * step * 2.0 ** (significance - place)
                gates.append(qml.ControlledPhaseShift(angle, [control, wire]))
        return [*gates, qml.adjoint(qml.QFT(target))]


def _superpose(values: range, wires: list[int]) -> None:
    """An even superposition of these values, where wire 0 is 1. It depends on no data."""
    load_state(np.isin(range(2 ** len(wires)), values), wires, control=0).symbol = "Even"


def _wires(values: int) -> int:
    """Wires that tell this many values apart. One value takes none."""
    return (values - 1).bit_length()
