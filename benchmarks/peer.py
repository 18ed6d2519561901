"""The peer: Quix Streams keeping the highest price for each key, exactly-once. Prints the seconds that it took."""

import sys
import tempfile
import time
import uuid
from typing import Any

from quixstreams import Application, State


def main(servers: str, topic: str, count: int) -> None:
    began, seen = 0.0, 0

    def highest(bid: dict[str, Any], state: State) -> None:
        nonlocal began, seen
        began = began or time.monotonic()
        state.set("highest", max(state.get("highest", 0.0), bid["price"]))
        if (seen := seen + 1) == count:
            print(time.monotonic() - began)
            app.stop()

    with tempfile.TemporaryDirectory() as folder:
        app = Application(
            broker_address=servers,
            consumer_group=uuid.uuid4().hex,
            auto_offset_reset="earliest",
            processing_guarantee="exactly-once",
            state_dir=folder,
            loglevel="ERROR",
            consumer_extra_config={"fetch.queue.backoff.ms": 5},
        )
        app.dataframe(app.topic(topic)).filter(lambda bid: "price" in bid).update(highest, stateful=True)
        app.run()


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]))
