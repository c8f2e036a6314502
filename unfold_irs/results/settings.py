"""Which keys of a config change what a run's numbers mean.

Every key does, unless it is listed here, so that no report can leave a new one out.
"""

from dataclasses import asdict
from typing import Any

from unfold_irs.channels.scenario import Scenario
from unfold_irs.results.runs import as_recorded, dotted

#: The keys that change no saved number.
PRESENTATION = (
    *("title", "figures", "figure_methods", "axis_labels"),
    *("baseline", "shares", "quoted", "score", "beyond_training"),
)
#: The keys that only say which results there are, and how they are stored.
BOOKKEEPING = ("methods", "blind_row", "sweep", "cases", "case", "inputs", "history", "chunk_size")
_UNNAMED = (
    *(*PRESENTATION, *BOOKKEEPING, "name", "seed", "profile", "save_solutions"),
    *("presets", "custom", "weights", "layer"),  # the methods' labels stand for these
    *("draws", "start", "backend", "precision", "threads"),  # each result has its own
    *("data.names", "data.axes", "data.conjugate", "data.direct_row", "data.max_bytes"),
)
_SCENARIO = as_recorded(asdict(Scenario()))
#: The values that go without saying, beside null.
_USUAL = _SCENARIO | {"estimation_error": 0, "states": 1, "objective": "sum"}
_USUAL |= {"data.held_out": 0.15, "data.split": "auto"}
_DEFAULT_METHODS = [
    *("unfolded", "unfolded_deep", "unfolded_untrained", "apg", "apg_20", "apg_20_tuned"),
    *("apg_random", "mm", "mm_random", "refined", "preconditioned", "random_irs", "no_irs"),
]


def has_default_methods(config: dict[str, Any]) -> bool:
    """Whether ``methods`` is the default list, which opens with the unrolled networks."""
    return config.get("methods") == _DEFAULT_METHODS


def main_first(config: dict[str, Any], methods: list[str]) -> list[str]:
    """``methods``, led by the one for the blind row, the score and the figure ``solution``.

    That is the first of a user's list. In the default list it is the strongest, ``refined``.
    """
    main = "refined" if has_default_methods(config) else None
    return sorted(methods, key=lambda name: name != main)


def unusual_settings(config: dict[str, Any], facts: dict[str, Any]) -> dict[str, Any]:
    """The settings behind a chunk of the run ``config``, by the names that they have as axes."""
    keys, point = dotted(config), facts["point"]
    # An earlier release did not save the values of interpolated keys, so their text stands in.
    for key, value in facts.get("interpolated", config["inputs"].get("links", {})).items():
        keys |= dotted(value, f"{key}.")
    for name, value in (_under(keys, f"cases.{point.get('case')}") | point).items():
        keys[f"scenario.{name}" if name in _SCENARIO else name] = value
    for section in ("presets", "custom"):
        entry = _under(keys, f"{section}.{facts['method']}")
        if "solver" in entry:  # which may set its own phase_bits, say
            keys |= {key: value for key, value in entry.items() if key in config}
    keys |= {"states": facts["states"], "outage": facts["outage"]}  # a file may have its own
    unnamed = tuple(f"{key}." for key in _UNNAMED)
    named = {key: x for key, x in keys.items() if not f"{key}.".startswith(unnamed)}
    named = {key.removeprefix("scenario."): x for key, x in named.items()}
    return {name: x for name, x in named.items() if x not in (None, {}, [], _USUAL.get(name))}


def _under(keys: dict[str, Any], section: str) -> dict[str, Any]:
    prefix = f"{section}."
    return {key.removeprefix(prefix): x for key, x in keys.items() if key.startswith(prefix)}
