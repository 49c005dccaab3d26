"""A stage gives each member of a group what it gives that variable alone."""

import jax
import numpy as np

from jaxkde._execution import GROUP_ROOM, MOST_IN_GROUP, Group, stage


@stage()
def described(x, shift):
    count = 2**24 + 1 + (x[0] > 0)  # more digits than a float32 has
    return {"moved": x + shift, "signs": x[:6].reshape(2, 3) > 0, "count": count, "least": x.min()}


def test_results_of_every_type_come_back_whole(rng):
    x = rng.normal(size=(GROUP_ROOM, 10_000)).astype(np.float32)
    group = described(Group(x, np.int32(3)), 1.0)
    for index in range(3):
        jax.tree.map(np.testing.assert_array_equal, group.member(index), described(x[index], 1.0))


def test_a_long_variable_takes_no_room_for_others():
    x = np.ones((1, 4 * MOST_IN_GROUP), np.float32)
    group = described(Group(x, np.int32(1)), 1.0)
    assert sum(row.nbytes for row in jax.tree.leaves(group.members)) < 1.1 * x.nbytes
