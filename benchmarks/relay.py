"""Cables with a delay, for kernels that have no netem: `python relay.py NEAR FAR [NEAR FAR ...]`.

Each argument is the open descriptor of a tap device, and frames are copied between the two of a pair. Those from NEAR
are held back first. Each line of input sets for how many seconds, and is answered with the bytes that NEAR ends have
sent so far.
"""

import os
import select
import sys
import time
from collections import deque
from contextlib import suppress

_LONGEST_FRAME = 1 << 16


def deliver(tap, frame):
    with suppress(OSError):  # a link that is down loses it
        os.write(tap, frame)


def relay(near, far):
    outward, inward = dict(zip(near, far, strict=True)), dict(zip(far, near, strict=True))
    held, delay, sent = deque(), 0.0, 0
    while True:
        wait = max(held[0][0] - time.monotonic(), 0) if held else None
        for ready in select.select([sys.stdin, *near, *far], [], [], wait)[0]:
            if ready is sys.stdin:
                if not (line := sys.stdin.readline()):
                    return
                delay = float(line)
                print(sent, flush=True)
            elif ready in inward:
                deliver(inward[ready], os.read(ready, _LONGEST_FRAME))
            else:
                frame = os.read(ready, _LONGEST_FRAME)
                held.append((time.monotonic() + delay, outward[ready], frame))
                sent += len(frame)
        while held and held[0][0] <= time.monotonic():
            deliver(*held.popleft()[1:])


if __name__ == "__main__":
    taps = list(map(int, sys.argv[1:]))
    relay(taps[::2], taps[1::2])
