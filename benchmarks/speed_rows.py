"""A row of the table of comparisons, and the wording of its figures."""

from dataclasses import dataclass

COLUMNS = ("Work", "calframe", "Baseline", "Ratio", "Target", "Result")


@dataclass(frozen=True)
class Row:
    """`speedup` is above 1 if calframe is the faster. `met` is None if nothing was judged."""

    work: str
    ours: str
    baseline: str = ""
    speedup: float | None = None
    target: str = ""
    met: bool | None = None

    def cells(self, judged: bool) -> tuple[str, ...]:
        ratio = verdict = ""
        if self.speedup is not None:
            word = "faster" if self.speedup >= 1 else "slower"
            ratio = f"{number(max(self.speedup, 1 / self.speedup))}× {word}"
        if judged and self.met is not None:
            verdict = "met" if self.met else "missed"
        return self.work, self.ours, self.baseline, ratio, self.target, verdict


def number(value: float) -> str:
    """Three significant digits, with no exponent for large values."""
    return f"{float(f'{value:.3g}'):,g}"


def duration(seconds: float) -> str:
    return f"{number(seconds * 1e3)} ms" if seconds < 1 else f"{number(seconds)} s"


def memory(size: float) -> str:
    return f"{number(size / 1e6)} MB" if size < 1e9 else f"{number(size / 1e9)} GB"
