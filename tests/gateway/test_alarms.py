import asyncio

import pytest

from tollhouse.gateway.alarms import Alarms, Deadline


def test_a_deadline_cancels_its_own_block_alone_and_can_be_moved():
    async def story():
        alarms, clock = Alarms(), asyncio.get_running_loop().time
        due = clock() + 0.01

        async def wait(seconds, *, until=None):
            with Deadline(alarms, due) as deadline:
                if until:
                    deadline.move_to(until)
                await asyncio.sleep(seconds)
            await asyncio.sleep(0.1)  # no late cancellation follows

        outcomes = await asyncio.gather(wait(0), wait(60), wait(0.1, until=due + 60), return_exceptions=True)
        assert [type(outcome) for outcome in outcomes] == [type(None), TimeoutError, type(None)]

    asyncio.run(story())


def test_a_cancellation_from_outside_is_not_turned_into_a_time_out():
    async def story():
        alarms = Alarms()
        alarms.set(0, asyncio.current_task().cancel)
        with Deadline(alarms, 0):
            await asyncio.sleep(60)

    with pytest.raises(asyncio.CancelledError):
        asyncio.run(story())
