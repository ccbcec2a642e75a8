import time
import uuid

from tollhouse.ids import new_id


def test_ids_are_uuid7_and_sort_in_the_order_they_were_made():
    ids = [new_id() for _ in range(5000)]
    assert ids == sorted(set(ids))
    parsed = uuid.UUID(ids[-1])
    assert (str(parsed), parsed.version, parsed.variant) == (ids[-1], 7, uuid.RFC_4122)
    assert abs((parsed.int >> 80) / 1000 - time.time()) < 60
