"""The distance between one draw of the staged layer and one kept shot of the coherent circuit."""

from statistics import fmean

import torch

import qcnn_pl as qc

SAMPLES, CAP, LEVELS = 10**6, 2.0, 7


def law(pixels: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
    """The frequency of each (pixel, level)."""
    outcomes = pixels * (LEVELS + 1) + (values * LEVELS / CAP).round().long()
    return outcomes.bincount(minlength=8 * (LEVELS + 1)) / len(outcomes)


def staged_law(
    image: torch.Tensor, kernels: torch.Tensor, failure_probability: float
) -> torch.Tensor:
    layer = qc.QuantumConv2d(
        *(1, 2, 2),
        bias=False,
        backend="emulator",
        estimator="amplitude",
        epsilon=0.25,  # Four phase bits.
        failure_probability=failure_probability,
        activation=lambda y: (y.clamp(0, CAP) * LEVELS / CAP).round() * CAP / LEVELS,
        eta=1.0,  # One draw.
    )
    layer.load_state_dict({"weight": kernels})
    maps = layer(image.expand(SAMPLES, -1, -1, -1)).detach().flatten(1)
    return law(maps.nonzero()[:, 1], maps[maps > 0])


def main() -> None:
    torch.manual_seed(0)
    cases = [(torch.rand(1, 3, 3), torch.randn(2, 1, 2, 2) / 2 + 0.2) for _ in range(5)]
    print(
        "| Copies | Qubits | Total variation, mean of 5 images | Largest | Sampling noise |\n"
        + "|---" * 5
        + "|"
    )
    for copies, failure_probability in ((1, 0.2), (3, 0.1)):
        gaps, floors = [], []
        for image, kernels in cases:
            samples = qc.coherent_convolution(
                image,
                kernels,
                cap=CAP,
                shots=5 * SAMPLES,
                copies=copies,
                rounds=0,
                backend="qcnn.qubit",
            )
            coherent = law(4 * samples.kernel + samples.patch, samples.value)
            staged, again = (staged_law(image, kernels, failure_probability) for _ in range(2))
            gaps.append(float((coherent - staged).abs().sum()) / 2)
            floors.append(float((again - staged).abs().sum()) / 2)
        print(
            f"| {copies} | {samples.wires} | {fmean(gaps):.3f} | {max(gaps):.3f} | "
            f"{fmean(floors):.3f} |"
        )


if __name__ == "__main__":
    main()
