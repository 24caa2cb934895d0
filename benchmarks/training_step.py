"""A training step of the paper's network on each backend, against plain Conv2d in the same run.

Every case runs in a process of its own, so that its peak memory is its own.
"""

import argparse
import itertools
import multiprocessing
import resource
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch
from threadpoolctl import threadpool_limits
from timing import best_seconds, hardware
from torch import Tensor, nn

import qcnn_pl as qc
from qcnn_pl.experiments import load_data

BATCH, SIDE = 64, 28
CASES: dict[str, dict[str, Any]] = {
    "gaussian": {"backend": "gaussian"},
    "emulator, hadamard": {"backend": "emulator"},
    "emulator, amplitude": {"backend": "emulator", "estimator": "amplitude"},
    "qcnn.qubit, hadamard": {"backend": "qcnn.qubit"},
}
Batches = list[tuple[Tensor, Tensor]]


def stepper(batches: Batches, options: dict[str, Any] | None) -> Callable[[], None]:
    """One SGD step at each call. Without options, the convolutions are torch's own."""
    torch.manual_seed(0)
    layers: list[nn.Module] = []
    for channels in ((1, 5), (5, 10)):
        if options is None:
            layers += [nn.Conv2d(*channels, 7), nn.ReLU()]
        else:
            settings: dict[str, Any] = {"epsilon": 0.01, "delta": 0.01, "sigma": 0.5, **options}
            layers.append(qc.QuantumConv2d(*channels, 7, **settings))
    features = 10 * (batches[0][0].shape[-1] - 12) ** 2
    head = [nn.Linear(features, 300), nn.ReLU(), nn.Linear(300, 50), nn.ReLU(), nn.Linear(50, 10)]
    model = nn.Sequential(*layers, nn.Flatten(), *head)
    optimizer, stream = torch.optim.SGD(model.parameters(), 0.01), itertools.cycle(batches)

    def step() -> None:
        images, labels = next(stream)
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(images), labels).backward()
        optimizer.step()

    return step


def batches_of(data: tuple[Any, Any], size: int = BATCH, side: int = SIDE) -> Batches:
    images, labels = (torch.from_numpy(array).split(size)[:10] for array in data)
    return [(nn.functional.interpolate(x, side), y) for x, y in zip(images, labels, strict=True)]


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def use_threads(count: int) -> None:
    threadpool_limits(count)
    torch.set_num_threads(count)


def measure(data: Any, options: dict[str, Any], rounds: int, steps: int) -> list[str]:
    steppers = {
        "classical": stepper(batches_of(data), None),
        "own": stepper(batches_of(data), options),
    }
    row = []
    for threads in (1, 2):
        use_threads(threads)
        seconds = best_seconds(steppers, rounds)
        row.append(f"{seconds['own'] / seconds['classical']:.2f}× ({1000 * seconds['own']:.0f} ms)")
    use_threads(1)
    row.append(f"{peak_megabytes():.0f} MB")
    for _ in range(steps):
        steppers["own"]()
    return [*row, f"{peak_megabytes():.0f} MB"]


def measure_growth(data: Any, options: dict[str, Any], rounds: int, factor: str) -> str:
    use_threads(1)
    base = stepper(batches_of(data), options)
    base()
    before = peak_megabytes()
    finer = {"epsilon": 0.01 / 10**0.5, "delta": 0.01 / 10**0.5}
    # At a side of 69, the two layers' maps together have 10 times the pixels.
    batches = batches_of(
        data, BATCH * (10 if factor == "batch" else 1), 69 if factor == "area" else SIDE
    )
    larger = stepper(batches, options | (finer if factor == "shots" else {}))
    seconds = best_seconds({"base": base, "larger": larger}, rounds)
    return (
        f"{seconds['larger'] / seconds['base']:.1f}× time, {peak_megabytes() / before:.1f}× memory"
    )


def measure_default_qubit(data: Any) -> list[str]:
    use_threads(1)
    classical = best_seconds({"step": stepper(batches_of(data), None)}, 20)["step"]
    step = stepper(batches_of(data, size=1), {"backend": "default.qubit"})
    seconds = BATCH * best_seconds({"step": step}, 2)["step"]
    return [f"{seconds / classical:,.0f}× ({seconds:.0f} s)", "", f"{peak_megabytes():.0f} MB", ""]


def report(data: Any, steps: int) -> Iterator[list[str]]:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        yield ["Backend", "One thread", "Two threads", "Peak memory", f"After {steps} more steps"]
        for name, options in CASES.items():
            rounds = 6 if "qubit" in name else 60
            yield [name, *pool.submit(measure, data, options, rounds, steps).result()]
        extrapolated = pool.submit(measure_default_qubit, data).result()
        yield ["default.qubit, extrapolated from one image", *extrapolated]

        yield ["Backend", "10× batch", "10× area", "10× shots"]
        for name, options in CASES.items():
            rounds = 2 if "qubit" in name else 5
            growth = (
                pool.submit(measure_growth, data, options, rounds, f)
                for f in ("batch", "area", "shots")
            )
            yield [name, *(future.result() for future in growth)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="mnist", help="MNIST's folder, if it is not downloaded")
    parser.add_argument("--steps", type=int, default=200, help="steps over which to watch memory")
    arguments = parser.parse_args()
    mnist = load_data(arguments.data, mean=0.1307, std=0.3081, train_limit=30 * BATCH)
    order = torch.randperm(30 * BATCH, generator=torch.Generator().manual_seed(0))
    print(hardware())
    for row in report(
        (mnist.train_images[order].numpy(), mnist.train_labels[order].numpy()), arguments.steps
    ):
        is_header = row[0] == "Backend"
        print("\n" * is_header + f"| {' | '.join(row)} |", flush=True)
        if is_header:
            print("|---" * len(row) + "|")


if __name__ == "__main__":
    main()
