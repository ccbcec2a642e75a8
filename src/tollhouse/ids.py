"""UUIDv7 ids (RFC 9562), which sort in the order they were made."""

import os
import random
import threading
import time

_lock = threading.Lock()
_last_tick = 0

# An id is never a secret, so its random part need not cost a system call.
_dice = random.Random()
os.register_at_fork(after_in_child=_dice.seed)
random_bits = _dice.getrandbits


def new_id() -> str:
    global _last_tick
    # Milliseconds, then twelve bits of their fraction. "Oldest first" needs each tick to be above the last.
    tick = time.time_ns() * 4096 // 1_000_000
    with _lock:
        if 0 <= _last_tick - tick < 4096 * 1000:  # a clock set back by more than a second is believed
            tick = _last_tick + 1
        _last_tick = tick
    stamp, noise = f"{tick:015x}", f"{random_bits(64):016x}"
    variant = "89ab"[int(noise[0], 16) & 3]
    return f"{stamp[:8]}-{stamp[8:12]}-7{stamp[12:]}-{variant}{noise[1:4]}-{noise[4:]}"
