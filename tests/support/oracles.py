"""Oracles that daemons under test load by name."""

import os
import time
from pathlib import Path


def touchy(events):
    if len(events) > 1 and events[-1].get("boom"):
        raise ZeroDivisionError("boom\x1b[2J")
    return len(events) <= 3


class Gated:
    """Holds three events. While the file $GATE exists, adding one that says "slow" does not return."""

    def __init__(self):
        self.count = 0

    def can_add(self, event):
        return self.count < 3

    def add(self, event):
        while event.get("slow") and Path(os.environ["GATE"]).exists():
            time.sleep(0.05)
        self.count += 1
