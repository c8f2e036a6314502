from unittest import mock

from tests.helpers import assert_close
from unfold_irs import Scenario
from unfold_irs.evaluation import training_speed


@mock.patch.object(training_speed, "LAYERS", 3)
def test_the_ways_that_are_timed_do_the_same_work():
    forwards = training_speed.implementations(Scenario(num_tiles=9).sample(2))
    del forwards["gradients and project, once a layer"]  # which does not alternate
    script, *others = (forward() for forward in forwards.values())
    assert_close(others, [script] * 4, 1e-3)
    assert all(rate.requires_grad for rate in (script, *others))


@mock.patch.multiple(training_speed, LAYERS=3, SIZES=[(2, 9)], _ROUNDS=1, _SECONDS_A_TURN=1e-3)
def test_the_compiled_stack_keeps_less_for_the_backward_pass():
    script, stack, *_ = training_speed.measure()
    assert script["speed-up"] == 1 and 0 < stack["MiB"] < script["MiB"] / 2
