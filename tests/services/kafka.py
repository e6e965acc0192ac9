"""Apache Kafka as a single KRaft node, run from its Maven jars."""

import hashlib
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from confluent_kafka.admin import AdminClient

from stream_agg.demo.services import HOST, await_port, end, free_port, spawn

POM = Path(__file__).with_name("pom.xml")
CLUSTER_ID = "c3RyZWFtLWFnZy10ZXN0cw"


class UnavailableError(Exception):
    """This machine cannot run Apache Kafka."""


def classpath():
    """The jars, fetched on first use into the user's cache."""
    if not shutil.which("java"):
        raise UnavailableError("Java is not installed")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "stream-agg"
    jars = cache / f"kafka-{hashlib.sha256(POM.read_bytes()).hexdigest()[:12]}"
    if not jars.exists():
        if not shutil.which("mvn"):
            raise UnavailableError("Maven is not installed")
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            goal = ["dependency:copy-dependencies", f"-DoutputDirectory={scratch}/jars"]
            result = subprocess.run(
                ["mvn", "-q", "-B", "-f", POM, *goal], capture_output=True, text=True
            )
            if result.returncode:
                raise UnavailableError(f"Maven could not fetch Kafka: {result.stdout[-500:]}")
            if not jars.exists():
                Path(scratch, "jars").rename(jars)
    return f"{jars}/*"


class ApacheKafka:
    """`properties` adds to the broker's settings, and `listeners` maps more names to ports."""

    def __init__(
        self, folder, properties=None, listeners=None, format_options=(), *, long_run=False
    ):
        self._folder, self.port, controller = Path(folder), free_port(), free_port()
        self.address = f"{HOST}:{self.port}"
        ports = {"PLAINTEXT": self.port, **(listeners or {})}
        served = ",".join(f"{name}://{HOST}:{port}" for name, port in ports.items())
        settings = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{HOST}:{controller}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"{served},CONTROLLER://{HOST}:{controller}",
            "advertised.listeners": served,
            "listener.security.protocol.map": ",".join(
                ["CONTROLLER:PLAINTEXT", *(f"{name}:{name}" for name in ports)]
            ),
            "log.dirs": self._folder / "logs",
            "auto.create.topics.enable": "false",
            "group.initial.rebalance.delay.ms": 0,
            "offsets.topic.num.partitions": 1,
            "offsets.topic.replication.factor": 1,
            "transaction.state.log.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "log.cleaner.backoff.ms": 500,
            "log.cleaner.dedupe.buffer.size": 8 * 2**20,
            "log.index.size.max.bytes": 2**20,
            **(properties or {}),
        }
        self._config = self._folder / "server.properties"
        self._config.write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
        self._java = ["java", "-Xmx1g", "-XX:+UseSerialGC", "-cp", classpath()]
        if not long_run:  # The optimising compiler costs more than a short run gets back.
            self._java.append("-XX:TieredStopAtLevel=1")
        formatting = ["kafka.tools.StorageTool", "format", "-t", CLUSTER_ID, "-c", self._config]
        subprocess.run([*self._java, *formatting, *format_options], check=True, capture_output=True)
        self.start()

    def start(self):
        log = self._folder / "kafka.log"
        self.process = spawn([*self._java, "kafka.Kafka", str(self._config)], log)
        await_port(self.process, self.port, log)
        AdminClient({"bootstrap.servers": self.address, "log_level": 0}).list_topics(timeout=60)

    def stop(self):
        end(self.process)

    def kill(self):
        self.process.kill()
        self.process.wait()
