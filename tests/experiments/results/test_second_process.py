import os

import pytest

from evcoord.experiments.results.second_process import available, later

pytestmark = pytest.mark.skipif(
    not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < 2, reason="needs a second core"
)
FLOW = """(
    net := __import__("pandapower.networks").networks.case33bw(),
    __import__("pandapower").runpp(net, numba=False),
    (__import__("os").getpid(), float(net.res_bus.vm_pu.min())),
)[-1]"""


def test_pandapower_solves_over_there_without_the_modules_that_are_left_out():
    """A failure over there is made good here in silence, so only the process id shows it."""
    with available("pandapower"):
        process, lowest_pu = later(eval, FLOW, {})()
    assert process != os.getpid()
    assert lowest_pu == pytest.approx(0.9131, abs=1e-4)  # Baran and Wu (1989)


def test_an_error_over_there_is_raised_here_and_later_calls_still_answer():
    with available("json"):
        failing, after = later(int, "many"), later(int, "7")
        with pytest.raises(ValueError, match="many"):
            failing()
        assert after() == 7
