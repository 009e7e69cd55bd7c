"""The DNO's guess of the cars still to come, against a wave whose size is known."""

import numpy as np
import pytest
from scipy.stats import norm

from evcoord.agents.policies.pso.arrivals import Arrivals
from evcoord.agents.policies.views import BID

WAVE_H = norm.ppf((np.arange(400) + 0.5) / 400, 18, 1.8)


def seen_until(now_h, *waves_h):
    arrivals = Arrivals()
    car = np.zeros(1, BID)
    car["need_kwh"], car["max_kw"], car["departure_h"] = 10, 7, 12
    for hour in np.concatenate(waves_h):
        if hour <= now_h:
            arrivals.note(hour, ["18"], car)
    return arrivals


@pytest.mark.parametrize("morning", [[], WAVE_H / 2])
@pytest.mark.parametrize("now_h", [18, 19, 20])
def test_the_cars_left_lie_between_the_sure_ones_and_all_that_are_guessed(now_h, morning):
    guess, left = seen_until(now_h, morning, WAVE_H).guess(now_h, BID), (now_h < WAVE_H).sum()
    assert left / 2 < guess.counts[guess.rank == guess.rank.max()].sum() < left < guess.counts.sum() < 2 * left


def test_only_a_deep_shortage_makes_it_expect_the_whole_wave_from_its_first_cars():
    def expected(short_share):
        arrivals = seen_until(15, WAVE_H / 2, WAVE_H)
        arrivals.note_shortage(14, short_share)
        return arrivals.guess(15, BID).counts.sum()

    assert expected(0) == expected(0.01) < (WAVE_H > 15).sum() < expected(0.2)


def test_from_the_second_day_it_expects_those_of_the_first():
    guess = seen_until(39, WAVE_H).guess(39, BID)
    assert guess.arrival_h + 15 == pytest.approx(WAVE_H[WAVE_H > 15])
