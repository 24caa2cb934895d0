"""Random numbers. All come from torch's generator, so that one seed repeats a run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from qcnn_pl.compiled.threads import piece_count, share
from qcnn_pl.core.precision import register_size

#: A piece of this many outcomes stays in the processor's cache.
_OUTCOMES_IN_A_PIECE = 2**13


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Unlike ``torch.manual_seed``, this leaves every GPU's generator alone."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


@contextmanager
def numpy_seeded(seed: int | None) -> Iterator[None]:
    """Seed NumPy's global state, which some libraries draw from, and then put it back."""
    if seed is None:
        yield
        return
    state = np.random.get_state()
    np.random.seed(seed)
    try:
        yield
    finally:
        np.random.set_state(state)


def new_rng() -> np.random.Generator:
    """Seeded from torch's generator, differently on each data-parallel rank."""
    distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
    rank = torch.distributed.get_rank() if distributed else 0
    return np.random.default_rng([int(torch.randint(2**63 - 1, (), device="cpu")), rank])


def new_generator(device: torch.device, rng: np.random.Generator | None = None) -> torch.Generator:
    return torch.Generator(device).manual_seed(int((rng or new_rng()).integers(2**63)))


class TorchDraws:
    """In plain torch, for tensors on any device."""

    def __init__(self, generator: torch.Generator) -> None:
        self._generator = generator

    def binomial(self, shots: int | Tensor, chances: Tensor) -> Tensor:
        """Successes in ``shots`` trials, for each chance."""
        trials = torch.as_tensor(shots).to(chances).expand_as(chances)
        return torch.binomial(trials, chances, generator=self._generator)

    def multinomial(self, shots: int | Tensor, chances: Tensor, complete: bool) -> Tensor:
        """Each row's counts. Unless ``complete``, what probability is left goes uncounted."""
        size = chances.shape[1]
        levels = [pad(chances, (0, 2 ** register_size(size) - size))]
        while levels[0].shape[1] > 1:
            levels.insert(0, levels[0].unflatten(1, (-1, 2)).sum(dim=2))
        listed = (levels[0] > 0).to(chances) if complete else levels[0].clamp(max=1)
        counts = self.binomial(torch.as_tensor(shots).reshape(-1, 1), listed)
        for parents, children in pairwise(levels):
            left = self.binomial(counts, (children[:, 0::2] / parents).nan_to_num())
            counts = torch.stack([left, counts - left], dim=2).flatten(1)
        return counts[:, :size]


class CompiledDraws:
    """The same laws as compiled loops, on torch's number of threads, for CPU tensors.

    Loops are imported where they are used, so that a layer on a device never waits for Numba.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def binomial(self, shots: int | Tensor, chances: Tensor) -> Tensor:
        from qcnn_pl.compiled.counts import draw_binomials

        return self.each(draw_binomials, chances.shape, flat(shots), flat(chances))

    def multinomial(self, shots: int | Tensor, chances: Tensor, complete: bool) -> Tensor:
        from qcnn_pl.compiled.counts import draw_multinomials

        if not complete:
            shots = self.binomial(shots, chances.sum(dim=1))
        each = flat(torch.as_tensor(shots, device="cpu").reshape(-1).expand(len(chances)))
        rows = max(1, _OUTCOMES_IN_A_PIECE // chances.shape[1])
        out = chances.new_empty(chances.shape, dtype=torch.float64)
        pieces = piece_count(len(chances), rows)
        return self.fill(out, draw_multinomials, pieces, rows, each, array(chances.double()))

    def each(self, loop: Callable[..., None], shape: tuple[int, ...], *arguments: object) -> Tensor:
        """Run a loop that makes one draw for each entry."""
        from qcnn_pl.compiled.counts import PIECE

        out = torch.empty(shape, dtype=torch.float64, device="cpu")
        self.fill(out.view(-1), loop, piece_count(out.numel(), PIECE), *arguments)
        return out

    def fill(
        self, out: Tensor, loop: Callable[..., None], pieces: int, *arguments: object
    ) -> Tensor:
        """Call ``loop(first, last, key, *arguments, out)`` on ranges that cover the pieces."""
        from qcnn_pl.compiled.variates import new_key

        share(loop, pieces, torch.get_num_threads(), new_key(self._rng), *arguments, out.numpy())
        return out


Draws = TorchDraws | CompiledDraws


def array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


def flat(values: int | Tensor) -> np.ndarray:
    return array(torch.as_tensor(values, dtype=torch.float64, device="cpu")).reshape(-1)
