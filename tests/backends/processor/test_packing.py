"""Packing gives every row its shots, within the limits of a job, and wastes few."""

import numpy as np
import pytest

from qcnn_pl.backends.device.jobs import JobLimits
from qcnn_pl.backends.processors.packing import Demand, Lane, pack

ROOMY = JobLimits(min_shots=1, max_shots=10**7, executions=10**7)


def demand(shots, slots=24, max_sets=200_000):
    return Demand(np.asarray(shots), [(slot,) for slot in range(slots)], max_sets)


def packed(demands, limits=ROOMY, seed=0):
    return pack(demands, limits, np.random.default_rng(seed))


def executions(jobs):
    return sum(batch.sets * job.shots for job in jobs for batch in job.batches)


@pytest.mark.parametrize("seed", range(40))
def test_every_row_gets_its_shots_within_the_limits(seed):
    rng = np.random.default_rng(seed)
    max_sets = int(rng.integers(5, 500))
    demands = [
        demand(rng.integers(0, 10**digits, rng.integers(1, 60)), rng.integers(1, 9), max_sets)
        for digits in rng.integers(1, 4, rng.integers(1, 4))
    ]
    fewest, most, in_all = rng.integers([1, 20, 50], [20, 99, 5000]).tolist()
    limits = JobLimits(fewest, min(most, in_all), in_all)
    given, taken = [np.zeros_like(each.shots) for each in demands], 0
    for job in (jobs := packed(demands, limits, seed)):
        sets = sum(batch.sets for batch in job.batches)
        assert limits.min_shots <= job.shots <= limits.max_shots
        assert sets <= min(max_sets, limits.executions / job.shots)
        for batch in job.batches:
            assert len({lane.slot for lane in batch.lanes}) == len(batch.lanes)
            for lane in batch.lanes:
                assert len(lane.row_of_each_set(job.shots)) == batch.sets
                np.add.at(given[batch.circuit], lane.rows, lane.shots)
                taken += batch.sets * job.shots
    assert all(map(np.array_equal, given, (each.shots for each in demands)))
    assert taken == sum(map(np.sum, given)) + sum(job.padding for job in jobs)


@pytest.mark.parametrize(("most", "waste"), [(8, 1.4), (30, 1.3), (300, 1.1), (10_000, 1.02)])
def test_unequal_shots_are_one_job_that_trades_some_padding_for_few_sets(most, waste):
    shots = np.random.default_rng(0).integers(1, most + 1, 5000)
    (job,) = packed([demand(shots)])
    assert executions([job]) <= waste * shots.sum() / 24
    assert job.shots >= most**0.5


def test_equal_shots_need_no_padding_and_a_lone_row_takes_every_slot():
    (job,) = packed([demand([185] * 100, slots=1)])
    assert (job.shots, job.padding) == (185, 0)
    assert executions(packed([demand([2400])])) == 100
    assert packed([demand([0, 0])]) == packed([]) == []


def test_some_padding_is_taken_to_save_a_job():
    shots = np.random.default_rng(0).integers(1, 15, 5000)
    (job,) = packed([demand(shots, max_sets=300)])
    assert job.shots > packed([demand(shots)])[0].shots


def test_a_kernels_rows_do_not_keep_to_one_slot():
    ((batch,),) = (job.batches for job in packed([demand([100] * 2400)]))
    assert all(len(set(lane.rows // 100)) > 12 < len(set(lane.rows % 24)) for lane in batch.lanes)


def test_padding_is_cut_from_the_end_of_each_row():
    lane = Lane((0,), rows=np.array([7, 2]), shots=np.array([4, 2]))
    assert lane.row_of_each_set(3).tolist() == [7, 7, 2]
    kept = lane.without_padding(np.arange(9).reshape(3, 3, 1))
    assert kept.ravel().tolist() == [0, 1, 2, 3, 6, 7]
