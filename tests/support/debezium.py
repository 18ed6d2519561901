"""Real Debezium on PostgreSQL. `make debezium` runs the tests that use it."""

import gzip
import json
import os
import shutil
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.support import ROOT
from tests.support.brokers import free_port
from tests.support.downloads import CACHE, dependencies
from tests.support.waiting import until

FIXTURES = ROOT / "tests" / "fixtures" / "debezium"
CAPTURE = FIXTURES / "records.jsonl.gz"


def captured():
    """The key and value of each record that Debezium 3.7.1 made of before.sql and after.sql."""
    lines = gzip.decompress(CAPTURE.read_bytes()).splitlines()
    return [(key.encode(), value and value.encode()) for key, value in map(json.loads, lines)]


def capture_if_asked(records):
    if not os.environ.get("CAPTURE"):
        return
    lines = (json.dumps([r.key().decode(), r.value() and r.value().decode()]) + "\n" for r in records)
    CAPTURE.write_bytes(gzip.compress("".join(lines).encode(), mtime=0))


def jars():
    return dependencies(CACHE / "debezium", "debezium.pom.xml")


@contextmanager
def running(command, log, **more):
    with log.open("w") as out, subprocess.Popen(command, stdout=out, stderr=out, **more) as process:
        try:
            yield
        except BaseException:
            print(log.read_text()[-3000:])
            raise
        finally:
            process.terminate()


class Database:
    def __init__(self):
        self.port = free_port()

    def __enter__(self):
        initdb = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
        assert initdb, "Install PostgreSQL (Debian: apt-get install postgresql)."
        self.programs, self.stack = Path(initdb).resolve().parent, ExitStack()
        self.folder = Path(self.stack.enter_context(tempfile.TemporaryDirectory(prefix="kextd-debezium-")))
        owner = {"user": "postgres" if os.geteuid() == 0 else None, "cwd": self.folder}  # it will not run as root
        if owner["user"]:
            shutil.chown(self.folder, owner["user"])
        create = [initdb, "-D", "data", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-sync"]
        subprocess.run(create, check=True, capture_output=True, **owner)
        serve = [self.programs / "postgres", "-D", "data", "-h", "127.0.0.1", "-p", str(self.port), "-k", ""]
        self.stack.enter_context(running([*serve, "--wal_level=logical"], self.folder / "postgres.log", **owner))
        return self

    def __exit__(self, *error):
        return self.stack.__exit__(*error)

    def sql(self, statements):
        address = ["-h", "127.0.0.1", "-p", str(self.port)]
        until(lambda: subprocess.run([self.programs / "pg_isready", "-q", *address]).returncode == 0)
        command = [self.programs / "psql", *address, "-U", "postgres", "-qAtX", "-v", "ON_ERROR_STOP=1"]
        return subprocess.run(command, input=statements, text=True, check=True, stdout=subprocess.PIPE).stdout

    def stream(self, servers, topic):
        """Start Debezium, sending every table's changes to `topic`. Returns when its snapshot is done."""
        worker = {
            "bootstrap.servers": servers,
            "listeners": f"http://127.0.0.1:{free_port()}",
            "key.converter": "org.apache.kafka.connect.json.JsonConverter",
            "value.converter": "org.apache.kafka.connect.json.JsonConverter",
            "offset.storage.file.filename": self.folder / "offsets",
            "plugin.discovery": "service_load",
        }
        connector = {
            "name": "shop",
            "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
            "plugin.name": "pgoutput",
            "database.hostname": "127.0.0.1",
            "database.port": self.port,
            "database.user": "postgres",
            "database.dbname": "postgres",
            "topic.prefix": "shop",
            "transforms": "route",
            "transforms.route.type": "org.apache.kafka.connect.transforms.RegexRouter",
            "transforms.route.regex": ".*",
            "transforms.route.replacement": topic,
        }
        files = [self.folder / "worker.properties", self.folder / "connector.properties"]
        for file, properties in zip(files, (worker, connector), strict=True):
            file.write_text("".join(f"{name}={value}\n" for name, value in properties.items()))
        java = ["java", "-Xmx400m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-cp", f"{jars()}/*"]
        java += ["org.apache.kafka.connect.cli.ConnectStandalone", *files]
        self.stack.enter_context(running(java, self.folder / "connect.log"))
        until(lambda: self.sql("select 1 from pg_replication_slots where active"), 180)
