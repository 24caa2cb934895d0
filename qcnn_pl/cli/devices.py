"""The commands under ``devices``."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from qcnn_pl.cli.commands import Yes, count_option
from qcnn_pl.core.errors import InputError, QcnnError, check_whole

app = typer.Typer(no_args_is_help=True, help="List, check and imitate backends.")

Device = Annotated[str, Argument(help="A profile, a PennyLane device or a TOML file.")]
_VERDICTS = {True: "ok", False: "FAILED", None: "-"}
_LONGEST_PATCH = 4096
_MOST_PAIRS = 10_000


@app.command("list")
def list_devices() -> None:
    """Show the shipped profiles, and how to install those that are missing."""
    import pennylane as qml

    from qcnn_pl.backends import registry
    from qcnn_pl.core.tables import aligned

    rows = [["backend", "status", "description"]]
    for name in (shipped := registry.shipped_profiles()):
        _, profile, _ = registry.read_profile(name, {})
        installed = registry.is_installed(profile.device) or not profile.package
        status = "installed" if installed else profile.install_command
        rows.append([name, status, profile.description])
    print(aligned(rows, text_columns=3))
    print("", *(provider.HOW_TO_REACH for provider in registry.PROVIDERS), sep="\n")
    if others := sorted(qml.plugin_devices.keys() - shipped.keys()):
        print(f"\nOther installed devices, without a profile: {', '.join(others)}")


@app.command("check")
def check_device(backend: Device, yes: Yes = False) -> None:
    """Check signs, bit order, variance, fresh noise and seeding, and measure speed."""
    from qcnn_pl.backends.registry import load_backend
    from qcnn_pl.conformance.backend import check_backend, quote_checks
    from qcnn_pl.experiments.training.pricing import Bill

    if (device := load_backend(backend)).paid:
        Bill([device], quote_checks(backend)).confirm(asks=not yes)
    failed = False
    for name, passed, detail in check_backend(backend):
        print(f"{_VERDICTS[passed]:7}{name:22}{detail}", flush=True)
        failed |= passed is False
    if failed:
        raise QcnnError(f"{backend} does not conform. docs/devices.md lists a profile's keys.")


@app.command("imitate")
@app.command("calibrate", hidden=True)
def imitate_device(
    backend: Device,
    length: Annotated[
        list[int] | None,
        Option(
            min=1,
            max=_LONGEST_PATCH,
            help="Entries in a patch: input channels × kernel area. Repeat it for several. "
            "[default: 4 and 9]",
        ),
    ] = None,
    out: Annotated[Path, Option(help="The profile to write.")] = Path("imitation.toml"),
    pairs: Annotated[
        int, Option(min=8, max=_MOST_PAIRS, help="Pairs to fit, and as many to test.")
    ] = 100,
    shots: Annotated[int, count_option("Shots for each pair.")] = 4000,
    seed: Annotated[int, Option(min=0, help="Decides the pairs, and a simulator's shots.")] = 0,
    yes: Yes = False,
) -> None:
    """Write an emulator profile that imitates a backend's noise."""
    from qcnn_pl.backends.emulation import quoted, stand_in
    from qcnn_pl.backends.registry import load_backend
    from qcnn_pl.conformance.backend import imitate
    from qcnn_pl.core.draws import seeded
    from qcnn_pl.experiments.training.pricing import Bill
    from qcnn_pl.formats.storage import write_bytes

    check_whole("--shots", shots, 1)
    out = _new_profile_path(out)
    lengths = sorted(set(length or (4, 9)))
    device = load_backend(backend, mitigation="none")
    if device.paid:
        emulated = stand_in(device, billed=True, limits=True)
        imitate(emulated, lengths, pairs, shots)
        Bill([device], quoted([emulated])).confirm(asks=not yes)
    with seeded(seed):
        fitted = imitate(device, lengths, pairs, shots)
    print(fitted)
    write_bytes(out, fitted.profile_text().encode())
    print(f"Wrote {out}. Train on it with: qcnn-pl train --backend {out}")


def _new_profile_path(path: Path) -> Path:
    """Checked first, so that no shot is spent on a result that cannot be kept."""
    path = path.expanduser()
    if path.suffix.lower() != ".toml":
        raise InputError(f"--out must end in .toml, as every profile does; got {path}.")
    if path.exists():
        raise InputError(f"{path} exists already. Remove it, or choose another --out.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Make it, or change --out.")
    return path
