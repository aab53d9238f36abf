"""Makes two TUN devices, and passes each one's packets to the other after a delay.

    delay_line.py DEVICE DEVICE MILLISECONDS

TCP sees a real round trip, windows included, on kernels that lack netem.
"""

import collections
import contextlib
import fcntl
import os
import select
import struct
import sys
import time

TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x1, 0x1000


def make_device(name: str) -> int:
    device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", name.encode(), IFF_TUN | IFF_NO_PI))
    return device


def relay(first: int, second: int, delay: float) -> None:
    waiting: collections.deque[tuple[float, int, bytes]] = collections.deque()
    while True:
        patience = max(waiting[0][0] - time.monotonic(), 0) if waiting else None
        for source in select.select([first, second], [], [], patience)[0]:
            with contextlib.suppress(BlockingIOError):
                while True:
                    packet = os.read(source, 1 << 16)
                    waiting.append((time.monotonic() + delay, first + second - source, packet))
        while waiting and waiting[0][0] <= time.monotonic():
            # A device that is down loses packets.
            with contextlib.suppress(OSError):
                os.write(*waiting.popleft()[1:])


if __name__ == "__main__":
    devices = make_device(sys.argv[1]), make_device(sys.argv[2])
    print("ready", flush=True)
    relay(*devices, float(sys.argv[3]) / 1000)
