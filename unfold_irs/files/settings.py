"""The powers, groups and weights of a loaded problem: arguments, or else variables of the file."""

import numpy as np

from unfold_irs.core.checks import as_tensor
from unfold_irs.core.units import dbm_to_watts
from unfold_irs.files.catalogue import Catalogue
from unfold_irs.files.suggestions import option

_MOST_USERS = 2**24  # more are a slip, and would fill the memory with labels


def one_of(catalogue: Catalogue, **given: object) -> tuple[str, np.ndarray | None]:
    """The one of these alternatives that is set, as a vector: an argument, else a variable."""
    found = {k: as_tensor(k, v).numpy(force=True) for k, v in given.items() if v is not None}
    if not found:
        named = [role for role in given if catalogue.names.get(role) is not None]
        stored = {role: _from_file(catalogue, role) for role in named or given}
        found = {role: array for role, array in stored.items() if array is not None}
        if len(found) > 1 and not named:
            choices = "\n".join(f"  {catalogue.with_names(**{role: role})}" for role in found)
            raise catalogue.error(
                f"{' and '.join(found)}: expected one of them, got both; say which:\n{choices}"
            )
    if len(found) > 1:
        raise ValueError(f"{' and '.join(found)}: expected one of them, got both")
    for name, array in found.items():
        if array.squeeze().ndim > 1 or array.size == 0 or np.imag(array).any():
            raise ValueError(
                f"{name}: expected real numbers in a row, got {array.dtype} {list(array.shape)}"
            )
        return name, array.real.reshape(-1).astype(np.float64)
    return "", None


def watts(catalogue: Catalogue, **given: object) -> np.ndarray | None:
    """A power in watts or in dBm, as watts; one value if all are equal."""
    name, values = one_of(catalogue, **given)
    if values is None:
        return None
    with np.errstate(over="ignore"):
        power = dbm_to_watts(values) if name.endswith("_dbm") else values
    if not (np.isfinite(power) & (power > 0)).all():
        expected = "finite dBm" if name.endswith("_dbm") else "positive watts (or use the _dbm one)"
        raise ValueError(f"{name}: expected {expected}, got {values[:8].tolist()}")
    return power[:1] if (power == power[0]).all() else power


def labellings(catalogue: Catalogue, groups: object, sizes: object) -> list[np.ndarray] | None:
    """What the user's numbers can mean as labels from 0, the likelier meaning first."""
    name, values = one_of(catalogue, groups=groups, group_sizes=sizes)
    if values is None:
        return None
    least = 0 if name == "groups" else 1
    if not (np.isfinite(values) & (values >= least) & (values == values.round())).all():
        raise ValueError(f"{name}: expected whole numbers from {least}, got {values.tolist()}")
    meanings = [values - (values.min() == 1)] if name == "groups" else []
    if values.min() >= 1 and values.sum() <= _MOST_USERS:
        meanings.append(np.repeat(np.arange(len(values)), values.astype(int)))
    return meanings


def no_groups(catalogue: Catalogue, users: list[int]) -> ValueError:
    """The error for a load without groups, if the channels allow these numbers of ``users``."""
    message = "no groups; give groups, with each user's group, or group_sizes."
    for count in users:
        message += f"\nFor one group of all {count} users, say {option(group_sizes=[count])}"
    return catalogue.error(message)


def _from_file(catalogue: Catalogue, role: str) -> np.ndarray | None:
    variable = catalogue.locate(role)
    if variable is None or (array := catalogue.read(role, variable)).size == 0:
        return None
    rows = array.reshape(len(array), -1) if variable.cell_axes else array.reshape(1, -1)
    if not role.startswith(("group", "weights")) or 1 in rows.shape:
        return array
    if (rows != rows[0]).any():
        raise catalogue.error(f"{role}: expected the same values for every draw")
    return rows[0]
