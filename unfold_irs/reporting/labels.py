"""What methods, settings and numbers are called in figures and tables.

Text is plain, unless it opts in to mathematics between dollar signs.
"""

import math
import re
from collections import Counter
from typing import Any

from matplotlib.mathtext import MathTextParser

from unfold_irs.results.chunks import Goal
from unfold_irs.results.runs import dotted
from unfold_irs.results.study import Result, Study, grouped

MATHS = re.compile(r"(?<!\\)(\$.+?(?<!\\)\$)", re.DOTALL)
#: Matplotlib does not look inside \text{...}, but LaTeX would.
_UNCHECKED = re.compile(r"\\text\s*\{[^}]*\\|\^\^")
_MINUS = re.compile(r"(?:(?<![^\s(\[=,])|(?<=\de))-(?=\.?\d)")
#: Words, and a symbol and unit where there is one.
_SETTINGS = {
    "num_antennas": "Antennas $N$",
    "num_tiles": "Tiles $M$",
    "power_dbm": "Transmit power $P$ (dBm)",
    "group_sizes": "Users in each group",
    "surface_shape": "Rows and columns of tiles",
    "tx_position_m": "Transmitter's position (m)",
    "irs_position_m": "Surface's position (m)",
    "user_centre_m": "Centre of the users (m)",
    "user_radius_m": "Radius of the users' area (m)",
    "carrier_hz": "Carrier frequency $f$ (Hz)",
    "bandwidth_hz": "Bandwidth $W$ (Hz)",
    "noise_dbm_per_hz": "Noise density (dBm/Hz)",
    "rician_direct": "Rician factor, direct link",
    "rician_tx_irs": "Rician factor, transmitter to surface",
    "rician_irs_user": "Rician factor, surface to user",
    "path_loss_exponent": "Path-loss exponent",
    "direct_blocked": "Direct link blocked",
    "direct_loss_db": "Extra loss on the direct link (dB)",
    "tx_gain": "Transmit antenna gain",
    "rx_gain": "Receive antenna gain",
    "phase_bits": "Phase bits $b$",
    "estimation_error": "Estimation error (NMSE)",
    "channels._target_": "Channel model",
    "pilots.length": "Pilot length",
    "pilots.power_dbm": "Pilot power (dBm)",
    "max_iterations": "Iteration cap",
    "outage": "Outage probability",
    "states": "States of a draw $S$",
    "taps": "Channel taps",
    "min_rate": "Target rate $r$ (bit/s/Hz)",
    "step_beam": "Beam step in $F$",
    "step_irs": "Phase step in $θ$",
    "factor_beam": "Factor on the step in $F$",
    "factor_irs": "Factor on the step in $θ$",
    "tau": "Smoothing $τ$",
    "recall": "Recall of attention",
    "floor": "Curvature floor",
    "push": "Push on interference",
}
_NULL = {"phase_bits": "continuous", "min_rate": "none", "outage": "none", "pilots.length": "none"}


class Maths(str):
    """Text whose parts between dollar signs are mathematics."""


def label_of(result: Result) -> str:
    """The method's label, as `Maths` if it opts in and can be set."""
    return Maths(result.label) if result.math and not fault_in(result.label) else result.label


def method_labels(results: list[Result], detail: str = "") -> tuple[dict[str, str], str]:
    """Each method's label, with its start where that is unusual; and a note on the usual start.

    Args:
        detail: ``"backend"`` or ``"multi_start"``, to be named too if the methods differ in it.
    """
    series = grouped(results, lambda result: result.method)
    # The method's name stands in for a label that changes along the sweep.
    labels = {k: label_of(x[0]) if len({y.label for y in x}) == 1 else k for k, x in series.items()}

    def words(name: str, chosen: list[Result]) -> dict[str, str]:
        by_method = grouped(chosen, lambda result: result.method)
        return {k: " or ".join(sorted({getattr(y, name) for y in x})) for k, x in by_method.items()}

    additions, note = [], ""
    if len({result.start for result in results}) > 1:
        # A swept start is on an axis or in a title already.
        starts = words("start", [x for x in results if x.start != x.point.get("start")])
        is_swept = any("start" in result.point for result in results)
        usual = None if is_swept else Counter(starts.values()).most_common(1)[0][0]
        additions += [(method, f"{x} start") for method, x in starts.items() if x != usual]
        if any(x == usual and f"{x} start" not in labels[k].lower() for k, x in starts.items()):
            note = f"Unless stated: {usual} start"
    backends = words("backend", [x for x in results if x.backend != "own"])
    if detail == "backend" and len(set(backends.values())) > 1:
        additions += backends.items()
    if detail == "multi_start" and not all(result.multi_start for result in results):
        additions += [(result.method, "multi-start") for result in results if result.multi_start]
    for method, addition in additions:
        if addition not in (label := labels[method]).lower():
            labels[method] = type(label)(f"{label}, {addition}")
    return labels, note


def own_title(study: Study, name: str, usual: str) -> str:
    """What ``axis_labels`` calls the setting or quantity ``name``, or else ``usual``."""
    own = dotted(study.config["axis_labels"] or {}, ".")
    text = own.get(f".{name}", own.get(f".scenario.{name}"))
    return usual if text is None else Maths(text)


def goal_title(study: Study, goal: Goal, remark: str = "") -> str:
    """The objective with its unit, as it is plotted."""
    title, unit = goal.label, "dBm" if goal.in_dbm else goal.unit
    outage, *others = {result.outage for result in study.results}
    if outage and not others:
        title += f" at {percent(outage)} outage"
    return own_title(study, "objective", title + remark + f" ({unit})" * bool(unit))


def fault_in(label: str) -> str | None:
    """Why the mathematics in ``label`` cannot be set in both figures and LaTeX, if so."""
    parts = MATHS.split(label)
    if any(re.search(r"(?<!\\)\$", part) for part in parts[::2]):
        return "a $ has no partner"
    for part in parts[1::2]:
        if _UNCHECKED.search(part):
            return f"{part} has a command inside \\text"
        try:
            MathTextParser("path").parse(part)
        except ValueError as error:
            return f"{part}: {str(error).strip().splitlines()[-1]}"
    return None


def for_figure(text: str) -> str:
    """``text`` such that Matplotlib sets as mathematics only what is meant to be."""
    return str(text) if isinstance(text, Maths) else text.replace("$", r"\$")


def with_minus(text: str) -> str:
    """``text`` with real minus signs on its negative numbers and exponents."""
    return _MINUS.sub("\N{MINUS SIGN}", text)


def axis_title(study: Study, name: str, usual: str | None = None) -> str:
    """What the swept setting ``name`` is called. ``axis_labels.objective`` is for its values."""
    usual = usual or setting_title(name)
    return usual if name == "objective" else own_title(study, name, usual)


def setting_title(name: str) -> str:
    """What a swept or learned setting is called in figures: words, then symbol and unit."""
    if name not in _SETTINGS:
        name = re.sub(r"^(presets|custom|channels)\.", "", name)
    if name in _SETTINGS:
        return Maths(_SETTINGS[name])
    words = name.replace(".", ": ")
    return words[:1].upper() + words[1:].replace("_", " ")


def plain_title(study: Study, name: str) -> str:
    """`axis_title` for tables that set no mathematics."""
    title = axis_title(study, name)
    return title.replace("$", "") if isinstance(title, Maths) else title


def value_text(name: str, value: Any) -> str:
    """How a swept value is shown."""
    if value is None:
        return _NULL.get(name, "default")
    if name == "group_sizes" and len(value) > 1 and len(set(value)) == 1:
        return f"{len(value)} groups of {value[0]}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:g}" if isinstance(value, float) else str(value)


def percent(share: float) -> str:
    """A share that shows as 0% or 100% only if it is."""
    if share in (0, 1):
        return f"{share:.0%}"
    return "<0.1%" if share < 0.001 else ">99.9%" if share > 0.999 else f"{100 * share:.3g}%"


def three_digits(value: float | None) -> str:
    """Three significant digits, without an exponent."""
    if not value:
        return "" if value is None else "0"
    return f"{value:,.{max(0, 2 - math.floor(math.log10(abs(value))))}f}"
