"""Apache Kafka for tests and benchmarks. `python -m tests.support.brokers` leaves a node running."""

import base64
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from tests.support.downloads import CACHE, dependencies
from tests.support.relay import Relay
from tests.support.waiting import frozen

VERSION = os.environ.get("KAFKA_TEST_VERSION", "4.4.0")
JARS = CACHE / f"kafka-{VERSION}-jars"
CLASSES = CACHE / f"kafka-{VERSION}-classes"
ENVIRONMENT = "KAFKA_TEST_BROKER"
IMAGE = os.environ.get("KAFKA_TEST_IMAGE", "apache/kafka:4.1.0")
UNUSED_PORTS = random.SystemRandom().sample(range(12000, 32000), 20000)
"""Each is handed out once: a cluster picks all its ports before it binds any."""


class NoBroker(Exception):
    pass


def free_port():
    """A port below the ephemeral range, so that no client takes it while its server is restarting."""
    while True:
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port := UNUSED_PORTS.pop()))
            return port


def jars():
    if not shutil.which("java") or not (JARS.exists() or shutil.which("mvn")):
        raise NoBroker(
            "No Apache Kafka to test on. Install Java 17 and Maven (Debian: apt-get install default-jre-headless "
            f"maven), or start Docker, or set {ENVIRONMENT}=host:port. Tests that stop the broker need Java."
        )
    return dependencies(JARS, "pom.xml", f"-Dkafka.version={VERSION}")


def class_path():
    """Kafka's jars, and the classes of tests/support/java."""
    return os.pathsep.join([f"{jars()}/*", str(CLASSES)])


def compile_java():
    """With the compiler that a runtime has too."""
    compiler = ["java", "-XX:TieredStopAtLevel=1", "-m", "jdk.compiler/com.sun.tools.javac.Main", "-proc:none"]
    (clients,) = jars().glob("kafka-clients-*.jar")
    sources = Path(__file__).with_name("java").glob("*.java")
    subprocess.run([*compiler, "-cp", clients, "-d", CLASSES, *sources], check=True)


def set_quota(servers, client_id, kind, bytes_a_second):
    """`kind` is "producer" or "consumer". Call `compile_java` first."""
    java = ["java", "-XX:TieredStopAtLevel=1", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-cp", class_path()]
    subprocess.run(
        [*java, "Quota", servers, client_id, f"{kind}_byte_rate", str(bytes_a_second)], check=True, timeout=60
    )


def node_properties(number, ports, controller_ports):
    replicas = len(ports)
    voters = ",".join(f"{n}@127.0.0.1:{port}" for n, port in enumerate(controller_ports))
    return {
        "node.id": number,
        "process.roles": "broker,controller",
        "controller.quorum.voters": voters,
        "controller.listener.names": "CONTROLLER",
        "listener.security.protocol.map": "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,RELAYED:PLAINTEXT,"
        "SASL_SSL:SASL_SSL,SASL_PLAINTEXT:SASL_PLAINTEXT",
        "inter.broker.listener.name": "PLAINTEXT",
        "listeners": f"PLAINTEXT://127.0.0.1:{ports[number]},CONTROLLER://127.0.0.1:{controller_ports[number]}",
        "auto.create.topics.enable": "false",
        "default.replication.factor": replicas,
        "min.insync.replicas": min(replicas, 2),
        "offsets.topic.replication.factor": replicas,
        "offsets.topic.num.partitions": 3,
        "transaction.state.log.replication.factor": replicas,
        "transaction.state.log.min.isr": min(replicas, 2),
        "transaction.state.log.num.partitions": 3,
        "transaction.abort.timed.out.transaction.cleanup.interval.ms": 1000,
        "group.initial.rebalance.delay.ms": 0,
        "group.min.session.timeout.ms": 1000,
        "group.consumer.min.session.timeout.ms": 3000,  # under KIP-848 the broker sets these timers
        "group.consumer.session.timeout.ms": 3000,
        "group.consumer.min.heartbeat.interval.ms": 500,
        "group.consumer.heartbeat.interval.ms": 500,
        "broker.heartbeat.interval.ms": 500,
        "broker.session.timeout.ms": 4000 if replicas > 1 else 9000,
        "log.cleaner.backoff.ms": 500,
        "log.cleaner.dedupe.buffer.size": 8 * 2**20,
    }


def await_brokers(servers, count=1, seconds=120):
    admin, deadline = AdminClient({"bootstrap.servers": servers, "log_level": 0}), time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(KafkaException):
            if len(admin.list_topics(timeout=1).brokers) >= count:
                return
        time.sleep(0.2)
    raise NoBroker(f"Kafka at {servers} did not answer in {seconds} s")


OPTIMISED = ("-XX:TieredStopAtLevel=4",)
"""For a node that runs long: Java's own default."""
COORDINATORS_LOG = (
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
    "-Dorg.slf4j.simpleLogger.log.org.apache.kafka.coordinator=info",
)
"""The node's log then tells of each rebalance, and of how long a coordinator took to load."""


class Node:
    """One KRaft process."""

    def __init__(self, folder, cluster_id, properties, java_options=()):
        folder.mkdir(parents=True)
        self.config, self.log, self.process = folder / "server.properties", folder / "log.txt", None
        self.config.write_text("".join(f"{k}={v}\n" for k, v in (properties | {"log.dirs": folder / "data"}).items()))
        self.java = ["java", "-Xmx768m", "-XX:+UseSerialGC", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"]
        self.java += ["-XX:TieredStopAtLevel=1"]  # nodes are started often, and optimising would be most of their work
        self.java += [*java_options, "-cp", class_path()]
        format_it = ["kafka.tools.StorageTool", "format", f"--cluster-id={cluster_id}", "-c", self.config]
        subprocess.run([*self.java, *format_it], check=True, capture_output=True)

    def start(self):
        with self.log.open("a") as log:
            self.log_start = log.tell()
            self.process = subprocess.Popen([*self.java, "kafka.Kafka", self.config], stdout=log, stderr=log)

    def has_logged(self, text):
        """Since it was last started."""
        with self.log.open("rb") as log:
            log.seek(self.log_start)
            return text.encode() in log.read()

    def report(self):
        state = "is running" if (code := self.process.poll()) is None else f"exited with {code}"
        return f"Node {self.log.parent.name} {state}. Its log ends:\n{self.log.read_text()[-3000:]}"

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def frozen(self):
        return frozen(self.process)


class Cluster:
    """Local nodes on loopback, from Maven Central's jars. `tweak` may change a node's properties.

    With `relayed`, each node has a second listener behind a relay, for clients that are given `relayed_servers`.
    """

    def __init__(self, size=1, tweak=lambda properties: {}, port=None, relayed=False, java_options=()):
        ports, controller_ports = [port or free_port() for _ in range(size)], [free_port() for _ in range(size)]
        self.servers = ",".join(f"127.0.0.1:{port}" for port in ports)
        self.folder = Path(tempfile.mkdtemp(prefix="kextd-kafka-"))
        cluster_id = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        settings = [node_properties(n, ports, controller_ports) for n in range(size)]
        self.relays, fronts = [], []
        for port, properties in zip(ports, settings, strict=True) if relayed else ():
            self.relays.append(Relay(front := free_port(), back := free_port()))
            fronts.append(f"127.0.0.1:{front}")
            properties["listeners"] += f",RELAYED://127.0.0.1:{back}"
            properties["advertised.listeners"] = f"PLAINTEXT://127.0.0.1:{port},RELAYED://{fronts[-1]}"
        self.relayed_servers = ",".join(fronts)
        self.nodes = [
            Node(self.folder / str(n), cluster_id, p | tweak(p), java_options) for n, p in enumerate(settings)
        ]

    def start(self):
        """Start whichever nodes are not running, and wait for them."""
        for node in self.nodes:
            if node.process is None or node.process.poll() is not None:
                node.start()
        try:
            await_brokers(self.servers, len(self.nodes))
        except NoBroker as error:
            raise NoBroker(f"{error}:\n{self.report()}") from None

    def report(self):
        return "\n".join(node.report() for node in self.nodes)

    def kill(self):
        for node in self.nodes:
            node.kill()

    @contextmanager
    def cut_off(self):
        """Drop all connections through the relays, for as long as the context lasts."""
        with ExitStack() as stack:
            for relay in self.relays:
                stack.enter_context(relay.down())
            yield

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.kill()
        for relay in self.relays:
            relay.close()
        shutil.rmtree(self.folder)


def image_available():
    import docker

    try:
        images = docker.from_env(timeout=20).images
        return bool(images.list(IMAGE) or images.pull(IMAGE))
    except (docker.errors.DockerException, OSError):
        return False


@contextmanager
def in_container():
    """One node of the `apache/kafka` image, which takes its properties from KAFKA_ variables."""
    from testcontainers.core.container import DockerContainer

    port = free_port()
    properties = node_properties(0, [port], [free_port()])
    container = DockerContainer(IMAGE)
    if sys.platform == "linux":
        container.with_kwargs(network_mode="host")
    else:  # Docker runs in a virtual machine: publish the port, on loopback
        properties["advertised.listeners"] = f"PLAINTEXT://127.0.0.1:{port}"
        properties["listeners"] = properties["listeners"].replace("PLAINTEXT://127.0.0.1", "PLAINTEXT://")
        container.with_bind_ports(port, ("127.0.0.1", port))
    for name, value in properties.items():
        container.with_env("KAFKA_" + name.upper().replace(".", "_"), str(value))
    with container:
        await_brokers(f"127.0.0.1:{port}")
        yield f"127.0.0.1:{port}"


@contextmanager
def any_broker(java_options=()):
    """A broker's address: from the environment, else from testcontainers, else of a local node."""
    if servers := os.environ.get(ENVIRONMENT):
        await_brokers(servers, seconds=20)
        yield servers
    elif image_available():
        with in_container() as servers:
            yield servers
    else:
        with Cluster(java_options=java_options) as cluster:
            yield cluster.servers


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with suppress(KeyboardInterrupt), Cluster(port=int(sys.argv[1]), java_options=OPTIMISED) as cluster:
            print(f"Apache Kafka is listening on {cluster.servers}. Ctrl-C stops it and deletes its data.", flush=True)
            cluster.nodes[0].process.wait()
    except NoBroker as error:
        sys.exit(str(error))
