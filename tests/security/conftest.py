import pytest

from tests.security.servers import SECRET, Files, SecureKafka, SecureRedis, Sentinels, redis_has_tls
from tests.services.kafka import UnavailableError
from tests.services.rig import Rig


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    return Files(tmp_path_factory.mktemp("secrets"))


@pytest.fixture(scope="module")
def secure_kafka(tmp_path_factory, files):
    try:
        server = SecureKafka(tmp_path_factory.mktemp("secure-kafka"), files)
    except UnavailableError as error:
        pytest.skip(f"needs Apache Kafka: {error}")
    yield server
    server.kill()


@pytest.fixture
def secure_redis(tmp_path, files):
    server = SecureRedis(tmp_path / "redis", files if redis_has_tls() else None)
    yield server
    server.stop()


@pytest.fixture
def sentinel(tmp_path, files):
    servers = Sentinels(tmp_path, files)
    yield servers
    servers.stop()


@pytest.fixture
def watched_rig(tmp_path):
    """Makes rigs whose workers log at debug level, and checks those logs afterwards."""
    rigs = []

    def make(kafka, redis_url, **options):
        defaults = {"log_level": "debug", "method": "lvbc", "shards": 2, "partitions": 1}
        rigs.append(Rig(kafka.address, redis_url, tmp_path, **defaults | options))
        return rigs[-1]

    yield make
    for rig in rigs:
        rig.close()
    for worker in (worker for rig in rigs for worker in rig.workers):
        print(f"--- {worker.log_path.name}\n{worker.log[-5000:]}")
        assert SECRET not in worker.log
        assert "Traceback" not in worker.log
