"""Kafka and Redis that ask for certificates and passwords."""

import re
import subprocess
from functools import cache
from pathlib import Path

import pytest
import redis
import trustme
from cryptography.hazmat.primitives import serialization

from stream_agg.demo.services import HOST, RedisServer, await_port, free_port, redis_binary, spawn
from tests.security.tokens import AUDIENCE, SigningKey
from tests.services.kafka import ApacheKafka
from tests.services.rig import wait_for

SECRET = "hunter2"
"""Every password contains this, right or wrong, so that one search finds any leak."""
PASSWORD = f"right-{SECRET}"
WRONG = f"wrong-{SECRET}"
DOWN_AFTER_MS = 5000
"""How long a Redis master may be silent before the sentinels or the cluster replace it."""
_NO_TLS = "needs a redis-server with TLS on PATH; the embedded Valkey server has no TLS"
_SYNC_AT_ONCE = ("--repl-diskless-sync-delay", "0")


class Files:
    """An authority, certificates that it has signed, and a password, as files."""

    def __init__(self, folder):
        def write(name, *blobs):
            (folder / name).write_bytes(b"".join(blob.bytes() for blob in blobs))
            return folder / name

        authority = trustme.CA()
        server, client = authority.issue_cert(HOST), authority.issue_cert("worker.test")
        self.ca = write("ca.pem", authority.cert_pem)
        self.other_ca = write("other-ca.pem", trustme.CA().cert_pem)
        self.cert = write("client.pem", *client.cert_chain_pems)
        self.key = write("client.key", client.private_key_pem)
        self.server_cert = write("server.pem", *server.cert_chain_pems)
        self.server_key = write("server.key", server.private_key_pem)
        # Kafka reads a key in PKCS #8 only, and from the same file as its certificate.
        pkcs8 = serialization.load_pem_private_key(
            self.server_key.read_bytes(), None
        ).private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        self.keystore = write("keystore.pem", trustme.Blob(pkcs8), *server.cert_chain_pems)
        self.password = write("password", trustme.Blob(f"{PASSWORD}\n".encode()))
        self.token_key = SigningKey(folder / "jwks.json")


class SecureKafka(ApacheKafka):
    """Any client may do anything, but for the user `limited`, who has only what ACLs grant."""

    def __init__(self, folder, files):
        protocols = {name: name for name in ("SSL", "SASL_SSL", "SASL_PLAINTEXT")} | {"MTLS": "SSL"}
        protocols |= {"OAUTH": "SASL_SSL"}
        ports = {name: free_port() for name in protocols}
        self.listeners = {name: f"{HOST}:{port}" for name, port in ports.items()}
        protocols |= {"PLAINTEXT": "PLAINTEXT", "CONTROLLER": "PLAINTEXT"}
        modules = "org.apache.kafka.common.security"
        scram = f"{modules}.scram.ScramLoginModule required;"
        plain = f'{modules}.plain.PlainLoginModule required user_worker="{PASSWORD}";'
        logins = {"PLAIN": plain, "SCRAM-SHA-256": scram, "SCRAM-SHA-512": scram}
        properties = {
            "listener.security.protocol.map": ",".join(map(":".join, protocols.items())),
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": files.keystore,
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": files.ca,
            "listener.name.mtls.ssl.client.auth": "required",
            "ssl.principal.mapping.rules": "RULE:^.*$/worker/",
            "sasl.enabled.mechanisms": ",".join(logins),
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS;User:worker",
        }
        for listener in ("sasl_ssl", "sasl_plaintext"):
            for name, login in logins.items():
                properties[f"listener.name.{listener}.{name.lower()}.sasl.jaas.config"] = login
        keys, oauth = files.token_key.path.as_uri(), f"{modules}.oauthbearer.OAuthBearer"
        properties["listener.name.oauth.sasl.enabled.mechanisms"] = "OAUTHBEARER"
        for name, value in {
            "sasl.jaas.config": f"{oauth}LoginModule required;",
            "sasl.server.callback.handler.class": f"{oauth}ValidatorCallbackHandler",
            "sasl.oauthbearer.jwks.endpoint.url": keys,
            "sasl.oauthbearer.expected.audience": AUDIENCE,
            # With these two, a connection ends when its token does, unless it shows a new one.
            "sasl.oauthbearer.clock.skew.seconds": 0,
            "connections.max.reauth.ms": 3_600_000,
        }.items():
            properties[f"listener.name.oauth.oauthbearer.{name}"] = value
        users = [
            f"--add-scram={mechanism}=[name={name},password={PASSWORD}]"
            for mechanism, name in (("SCRAM-SHA-256", "worker"), ("SCRAM-SHA-512", "limited"))
        ]
        allowed = f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={keys}"
        super().__init__(folder, properties, ports, users, java_options=[allowed])


def documented_acl():
    """The rules that the manual gives for the Redis user, for the prefixes of rigs."""
    page = (Path(__file__).parents[2] / "docs" / "reference" / "security.md").read_text()
    rules = re.search(r"ACL SETUSER stream-agg (.*)", page)[1]
    return rules.replace("PASSWORD", PASSWORD).replace("~stream-agg:*", "~test-*").split()


@cache
def redis_has_tls():
    """Given a TLS port alone, every server ends. One that has TLS asks for a certificate."""
    command = [redis_binary(), "--bind", HOST, "--port", "0", "--tls-port", str(free_port())]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    return "tls-cert-file" in result.stdout


class SecureRedis(RedisServer):
    """It has a password and the user `worker`. Given `files`, a second port speaks TLS.

    `address` and `worker_url` lead to that port if there is one.
    """

    def __init__(self, folder, files, *options):
        if files and not redis_has_tls():
            pytest.skip(_NO_TLS)
        folder.mkdir(exist_ok=True)
        tls_port = free_port()
        tls = _tls_options(files, tls_port) if files else []
        passwords = ["--requirepass", PASSWORD, "--masterauth", PASSWORD]
        super().__init__(folder, *tls, *passwords, "--user", "worker", *documented_acl(), *options)
        self.admin = redis.Redis(HOST, self.port, password=PASSWORD, protocol=2)
        self.url = f"redis://:{PASSWORD}@{HOST}:{self.port}/0"
        self.served_port = tls_port if files else self.port
        self.address = f"{HOST}:{self.served_port}"
        self.worker_url = f"{_scheme(files)}://worker@{self.address}"

    @property
    def tls_url(self):
        """A test that asks for this is skipped if the server has no TLS."""
        return self.worker_url if self.served_port != self.port else pytest.skip(_NO_TLS)

    def is_master(self):
        return self.admin.info("replication")["role"] == "master"

    def await_first_sync(self):
        wait_for(lambda: self.admin.info("replication").get("master_link_status") == "up")


def _scheme(files):
    return "rediss" if files else "redis"


def _tls_options(files, port):
    options = {
        "port": port,
        "cert-file": files.server_cert,
        "key-file": files.server_key,
        "ca-cert-file": files.ca,
        "auth-clients": "optional",
        "replication": "yes",
    }
    return [part for name, value in options.items() for part in (f"--tls-{name}", str(value))]


def _login(files):
    """The settings with which the user `worker` gets in."""
    if not files:
        return {"redis_password": PASSWORD}
    return {"redis_password_file": files.password, "redis_ca_file": str(files.ca)}


def _kill(processes):
    """Unlike SIGTERM, this also ends a process that a test has stopped."""
    for process in processes:
        process.kill()
        process.wait()


class Cluster:
    """Three masters that share the slots, each with a replica if `replicated`.

    Given `files`, all of it speaks TLS. `options` are the settings of a worker that uses it.
    """

    def __init__(self, folder, files, *, replicated=False):
        options = ["--cluster-enabled", "yes", "--cluster-node-timeout", str(DOWN_AFTER_MS)]
        options += [*_SYNC_AT_ONCE, *(["--tls-cluster", "yes"] if files else [])]
        buses = [str(free_port()) for _ in range(6 if replicated else 3)]
        self.nodes = [
            SecureRedis(folder / bus, files, *options, "--cluster-port", bus) for bus in buses
        ]
        self.masters, self.replicas = self.nodes[:3], self.nodes[3:]
        for number, master in enumerate(self.masters):
            first, last = (16384 * n // 3 for n in (number, number + 1))
            _cluster(master, "ADDSLOTSRANGE", first, last - 1)
        for number, node in enumerate(self.nodes):
            _cluster(node, "SET-CONFIG-EPOCH", number + 1)
            for earlier, bus in zip(self.nodes[:number], buses, strict=False):
                _cluster(node, "MEET", HOST, earlier.served_port, bus)
        wait_for(lambda: all(b"state:ok" in _cluster(node, "INFO") for node in self.nodes))
        for master, replica in zip(self.masters, self.replicas, strict=False):
            _cluster(replica, "REPLICATE", _cluster(master, "MYID"))
        for replica in self.replicas:
            replica.await_first_sync()
        wait_for(
            lambda: all(
                _cluster(node, "NODES").count(b"slave") == len(self.replicas) for node in self.nodes
            )
        )
        self.options = _login(files) | {
            "redis_url": self.nodes[0].worker_url,
            "redis_cluster": True,
        }

    def stop(self):
        _kill(node.process for node in self.nodes)


def _cluster(node, *arguments):
    return node.admin.execute_command("CLUSTER", *arguments)


class Sentinels:
    """`count` sentinels that watch `Main`, a master with one replica.

    Given `files`, all of it speaks TLS. `options` are the settings of a worker that uses it.
    """

    def __init__(self, folder, files, count=1):
        self.master = SecureRedis(folder / "master", files, *_SYNC_AT_ONCE)
        follow = ["--replicaof", HOST, str(self.master.served_port)]
        self.replica = SecureRedis(folder / "replica", files, *_SYNC_AT_ONCE, *follow)
        self.replica.await_first_sync()
        ports = [free_port() for _ in range(count)]
        logs = [folder / f"sentinel-{port}.log" for port in ports]
        self.processes = []
        for port, log in zip(ports, logs, strict=True):
            config = log.with_suffix(".conf")
            config.write_text(
                f"bind {HOST}\nport {0 if files else port}\ndir {folder}\nrequirepass {PASSWORD}\n"
                f"sentinel monitor Main {HOST} {self.master.served_port} {count // 2 + 1}\n"
                f"sentinel auth-pass Main {PASSWORD}\n"
                f"sentinel down-after-milliseconds Main {DOWN_AFTER_MS}\n"
            )
            tls = _tls_options(files, port) if files else []
            self.processes.append(spawn([redis_binary(), str(config), "--sentinel", *tls], log))
            await_port(self.processes[-1], port, log)

        def knows_the_others(log):
            text = log.read_text()
            return "+slave" in text and text.count("+sentinel ") == count - 1

        wait_for(lambda: all(map(knows_the_others, logs)))
        self.options = _login(files) | {
            "redis_url": f"{_scheme(files)}://worker@Main/0",
            "redis_sentinels": ",".join(f"{HOST}:{port}" for port in ports),
            "redis_sentinel_password": PASSWORD,
        }

    def stop(self):
        _kill([*self.processes, self.replica.process, self.master.process])
