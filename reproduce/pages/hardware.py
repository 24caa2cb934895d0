"""The tables of docs/hardware.md."""

from itertools import groupby

from measured import average, cells, interval, large

PRESETS = ("digits", "stripes")


def trained():
    runs = {name: cells(f"processor-{name}", backend="ibm.fake_marrakesh") for name in PRESETS}

    def row(label, cell):
        return {"": label} | {f"`processor-{name}`": cell(name) for name in PRESETS}

    def scores(label, prefix=""):
        return row(label, lambda name: interval(runs[name], f"{prefix}test_accuracy"))

    def on_fez(name):
        return cells(f"processor-{name}", backend="ibm.fake_fez")

    def bills(name):
        return ", ".join(
            f"{average(x, 'processor_seconds'):.0f}" for x in (runs[name], on_fez(name))
        )

    yield scores("On `ibm.fake_marrakesh`")
    yield row("On `ibm.fake_fez`", lambda name: interval(on_fez(name), "test_accuracy"))
    yield scores("Classical twin", "classical_")
    for control in ("frozen", "dead", "random", "linear"):
        yield scores(f"Control `{control}`", f"{control}_")
    yield row("Quoted seconds, on each fake", bills)
    yield row("Shots", lambda name: large(runs[name], "shots"))
    yield row("Two-qubit gates, before routing", lambda name: large(runs[name], "two_qubit_gates"))


def rivals():
    for name, rows in groupby(cells("hardware-rivals"), key=lambda row: row["name"]):
        seeds = list(rows)
        yield {
            "Recipe": name,
            "Validation accuracy": interval(seeds, "accuracy"),
            "Quoted seconds": f"{average(seeds, 'seconds'):.0f}",
        }


def packing():
    for row in cells("hardware-packing"):
        yield {
            "`pack`": f"`{row['pack']}`",
            "Quoted seconds": f"{float(row['seconds']):.1f}",
            "Cosine with the true products": f"{float(row['cosine']):.3f}",
        }
