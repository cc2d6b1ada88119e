"""Partitions are shared evenly, and move only when they must."""

from hypothesis import given
from hypothesis import strategies as st

from streams.hosts.kafka.consumer.assignor import Claim, share_out
from streams.hosts.kafka.consumer.member import Assignment
from tests.support.properties import seeded

claims = st.builds(Claim, st.just(""), st.sets(st.integers(0, 12)).map(tuple), st.integers(-1, 2))


@seeded(200)
@given(st.lists(claims, min_size=1, max_size=12), st.integers(1, 10))
def test_whatever_is_claimed_each_partition_has_one_owner_and_shares_are_even(made, partitions):
    shares = list(share_out(dict(zip("abcdefghijkl", made, strict=False)), partitions).values())
    assert sorted(index for share in shares for index in share) == list(range(partitions))
    assert len(shares) == len(made)
    assert max(map(len, shares)) - min(map(len, shares)) <= 1


@seeded(100)
@given(st.integers(1, 8), st.integers(1, 30))
def test_a_join_or_a_leave_moves_only_the_share_of_that_worker(workers, partitions):
    def again(shares, members):
        return share_out({m: Claim("", tuple(shares.get(m, ())), 1) for m in members}, partitions)

    before = again({}, [f"m{i}" for i in range(workers)])
    assert again(before, before) == before
    joined = again(before, ["a", *before])
    assert len(joined["a"]) == partitions // (workers + 1)
    assert all({*joined[member]} <= {*before[member]} for member in before)
    left = again(joined, list(joined)[1:])
    assert all({*joined[member]} <= {*left[member]} for member in left)


def test_a_worker_that_was_away_yields_to_the_later_owners():
    made = {"away": Claim("", (0, 1), 3), "b": Claim("", (0,), 4), "c": Claim("", (1, 2), 4)}
    assert share_out(made, 3) == {"away": [2], "b": [0], "c": [1]}


def test_partitions_are_kept_only_if_no_generation_was_missed():
    held = Assignment(4, "me", (0,), ())
    later = [(4, "me"), (5, "me"), (6, "me"), (5, "anew"), (1, "me")]
    follows = [Assignment(*whose, (0,), ()).follows(held) for whose in later]
    assert follows == [True, True, False, False, False]
