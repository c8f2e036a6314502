import sys
from unittest import mock

from unfold_irs.cli import app


def settings_of(name, *arguments):
    """What the command ``name`` makes of ``arguments``, without doing its work."""
    found = []
    with mock.patch.object(sys, "argv", [f"{name}.py", *arguments]):
        app.launch(lambda config: found.append(app.resolved(config)), name)
    return found[0] if len(found) == 1 else found
