"""Steps 1 and 2 of Algorithm 1 at once: draw pixels from the law of the paper's circuit.

That circuit holds every pixel (p, q) in superposition, estimates its value v, and turns a flag
to 1 with probability v/C. The registers p and q are only ever controls, so measuring them first
changes nothing. A *try* therefore picks a pixel evenly, runs its amplitude estimation, and is
kept with probability v/C. A kept try is a *draw*.
"""

import math
import warnings

import torch
from torch import Tensor

from qcnn_pl.backends.call import Call
from qcnn_pl.core import ledger
from qcnn_pl.core.convolution import Convolution
from qcnn_pl.core.cost import Cost
from qcnn_pl.core.draws import new_generator
from qcnn_pl.estimators.amplitude import Amplitude
from qcnn_pl.subroutines.settings import Settings

#: An image stops short once it has had this many tries for each draw so far, and for one more.
MOST_TRIES = 10_000
_TRIES_IN_A_ROUND = 2**20
#: The angle x at which x/sin²x is least. Amplifying that far gives the most draws for a query.
_BEST_ANGLE = 1.1656


class Superposition:
    """All the pixels of a convolution, under capReLU, from which draws can be made."""

    def __init__(self, convolution: Convolution, bias: Tensor | None, settings: Settings) -> None:
        draws = settings.draws(convolution.pixels)
        assert draws is not None
        assert settings.cap is not None
        self._convolution, self._precision = convolution, settings.precision
        self._draws, self._cap = draws, settings.cap
        weight = convolution.weight
        bias = weight.new_zeros(len(weight)) if bias is None else bias.detach()
        self._biases = bias.repeat_interleave(convolution.shape[3])

    @property
    def try_cost(self) -> Cost:
        """The amplitude estimation of one pixel, with the copies for its median."""
        (circuit,) = Amplitude().circuits(self._convolution, self._precision)
        return circuit.shot_cost * circuit.shots + Cost(circuits=1)

    def expected_cost(self, maps: Tensor) -> Cost:
        """About what the draws take if the maps are near these, which hold f(Y) of every pixel."""
        each = self._cap / maps.flatten(1).double().mean(dim=1)
        tries = torch.where(each < MOST_TRIES, each * (self._draws + self._draws**0.5), MOST_TRIES)
        # A try on a zero patch or kernel runs no circuit.
        live_shares = self._convolution.live.flatten(1).double().mean(dim=1)
        return self.try_cost * math.ceil((tries * live_shares).sum())

    def draw(self, call: Call) -> tuple[Tensor, Tensor]:
        """Maps with Ȳ of each pixel's first draw, and maps with 1 where a pixel has one.

        Only the shots can tell how many tries that takes. So the tries go in rounds, and each
        round is held to the budgets before it runs.
        """
        images, pixels, draws = self._convolution.shape[0], self._convolution.pixels, self._draws
        generator, prior = new_generator(self._biases.device), self._fewest_tries()
        tries, kept = (self._biases.new_zeros(images, dtype=torch.int64) for _ in range(2))
        found: list[tuple[Tensor, Tensor]] = []
        while (wanted := _next_tries(draws, tries, kept, prior)).any():
            image = torch.repeat_interleave(wanted)
            pixel = torch.randint(pixels, image.shape, generator=generator, device=image.device)
            places = image * pixels + pixel
            estimates = self._estimate(places, call)

            # The conditional rotation: the flag reads 1 with probability f(Ȳ)/C.
            marks = torch.empty_like(estimates).uniform_(0, self._cap, generator=generator)
            flagged = (marks < estimates + self._biases[pixel]).nonzero()[:, 0]

            # A round may pass the number of draws. What is left over is paid for, but not used.
            counts = torch.bincount(image[flagged], minlength=images)
            earlier = (kept - counts.cumsum(0) + counts)[image[flagged]]
            used = flagged[earlier + torch.arange(len(flagged), device=image.device) < draws]
            found.append((places[used], estimates[used]))
            tries, kept = tries + wanted, kept + counts

        self._report(draws, tries, kept, call)
        return self._first_draws(*map(torch.cat, zip(*found, strict=True)))

    def _first_draws(self, places: Tensor, estimates: Tensor) -> tuple[Tensor, Tensor]:
        """Put draws in their places in the flattened maps. A pixel that has none holds 0."""
        pairs, order = self._convolution, torch.arange(len(places), device=places.device)
        first = order.new_full((math.prod(pairs.shape),), len(order))
        first.scatter_reduce_(0, places, order, "amin")
        values = torch.cat([estimates, estimates.new_zeros(1)])[first]
        return pairs.as_maps(values), pairs.as_maps(first < len(order)).to(values.dtype)

    def _estimate(self, places: Tensor, call: Call) -> Tensor:
        """A fresh Ȳ for each place. A zero patch or kernel runs no circuit, and gives 0."""
        pairs = self._convolution
        (cosines,) = call.perform([Amplitude().cosine_step(pairs.at(places), self._precision)])
        return (cosines.flatten() * pairs.scales.flatten()[places]).to(self._biases.dtype)

    def _fewest_tries(self) -> Tensor:
        """Each image's tries for a draw if every cosine were 1. It takes only the norms."""
        highest = self._convolution.scales.flatten(1) + self._biases
        return self._cap / highest.clamp_(0, self._cap).mean(dim=1)

    def _report(self, draws: int, tries: Tensor, kept: Tensor, call: Call) -> None:
        rates = kept.double() / tries
        preparations = amplified_preparations(rates.clamp(min=1 / MOST_TRIES))
        total = float((preparations * kept.clamp(1, draws)).sum())
        ledger.record_fill(call.spender, rates, round(total * self.try_cost.queries))
        if ((kept > 0) & (kept < draws)).any():
            warnings.warn(
                f"A map stopped short of its draws: it needs over {MOST_TRIES:,} tries for each, "
                f"because its pixels lie far below cap={self._cap:g}. Lower cap.",
                stacklevel=1,
            )


def amplified_preparations(rates: Tensor) -> Tensor:
    """How often amplitude amplification runs the circuit or its inverse for one draw.

    A flag that reads 1 at the rate sin²θ does so at sin²(mθ) after m runs, for any odd m.
    """
    angles = rates.sqrt().asin()
    below = 2 * ((_BEST_ANGLE / angles - 1) / 2).floor().clamp(min=0) + 1
    runs = torch.stack([below, below + 2])
    return (runs / (runs * angles).sin().square()).amin(dim=0)


def _next_tries(draws: int, tries: Tensor, kept: Tensor, prior: Tensor) -> Tensor:
    """The tries that should complete each image's draws, at the rate that it has shown so far."""
    missing, each = (draws - kept).clamp(min=0), (tries + prior.clamp(max=MOST_TRIES)) / (kept + 1)
    # Aiming one deviation high spares most of the small rounds that would follow.
    wanted = (missing + (missing * (1 - 1 / each).clamp(min=0)).sqrt()) * each
    wanted = wanted.minimum(MOST_TRIES * (kept + 1) - tries)
    return (wanted * (_TRIES_IN_A_ROUND / wanted.sum()).clamp(max=1)).ceil().long()
