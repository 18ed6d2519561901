"""`python -m tests.support.without_ids run`: the daemon, as on a broker whose topics have no ids.

Apache Kafka has had ids since 2.8, and cannot be made to leave them out.
"""

from kextd import cli
from kextd.kafka.topics import Topics

ZEROS = "A" * 22
find = Topics.find
Topics.find = lambda *args, **more: (found := find(*args, **more)) and found._replace(id=ZEROS)
cli.main()
