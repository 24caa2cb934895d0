"""The tables and the plot of docs/devices.md."""

from matplotlib.figure import Figure
from measured import WIDTH, average, cells, column

from qcnn_pl.experiments.plots.style import LEVEL

#: What guessing scores with each preset.
PRESETS = {"digits": 10, "stripes": 50}
#: Each key's name on the plot, and the size that the page's table gives for it.
NOISES = {
    "coherent_error": ("coherent error (radians)", 0.13),
    "crosstalk": ("crosstalk", 0.3),
    "drift": ("drift", 7),
}


def errors():
    for short in cells("hardware-errors", length=4):
        (long,) = cells("hardware-errors", length=9, method=short["method"])
        yield {
            "Method": short["method"],
            "4 entries": f"{float(short['rms']):.3f}",
            "9 entries": f"{float(long['rms']):.3f}",
            "Two-qubit gates": f"{short['two_qubit_gates']}, {long['two_qubit_gates']}",
            "Shots": f"{int(short['shots']):,}",
        }


def imitation():
    headings = {
        "gain": "Gain",
        "offset": "Offset",
        "scatter": "Scatter",
        "error": "The imitation's line",
        "shot_noise": "Shot noise alone",
        "noiseless_error": "The plain emulator",
    }
    for row in cells("hardware-imitation"):
        fitted = {heading: f"{float(row[key]):.3f}" for key, heading in headings.items()}
        yield {"Patch": row["length"]} | fitted


def figure_processor_noise():
    figure = Figure(figsize=(WIDTH, 2.7))
    axes = figure.subplots(1, len(NOISES), sharey=True)
    for axis, (key, (label, published)) in zip(axes, NOISES.items(), strict=True):
        for name, guess in PRESETS.items():
            rows = [row for row in cells(f"processor-{name}-noise") if row[key]]
            sizes, scores = column(rows, key), [100 * x for x in column(rows, "test_accuracy")]
            steps = sorted(set(sizes))
            means = [
                100 * average([r for r in rows if float(r[key]) == x], "test_accuracy")
                for x in steps
            ]
            (line,) = axis.plot(steps, means, label=name)
            axis.scatter(sizes, scores, s=8, color=line.get_color())
            axis.axhline(guess, **LEVEL | {"color": line.get_color()})
        axis.axvline(published, color="0.75", linewidth=4, zorder=0, label="size in the table")
        axis.set(xscale="log", xlabel=label, ylim=(0, 102))
        axis.set_xticks(steps, [f"{x:g}" for x in steps])
        axis.minorticks_off()
    axes[0].set_ylabel("test accuracy (%)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
