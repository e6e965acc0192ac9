"""Who is in the workers' consumer group."""

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient

from stream_agg.engine.format import FORMAT
from stream_agg.errors import StreamAggError
from stream_agg.kafka.clients import CLIENT_ID, QUIET, librdkafka_config, request_timeout
from stream_agg.settings import Settings

MEMBER_CLIENT_ID = f"{CLIENT_ID}-format-{FORMAT}"
"""Tells others what a member can read. Workers of format 1 give the plain `CLIENT_ID`."""


class GroupMembers:
    def __init__(self, settings: Settings) -> None:
        self._group, self._timeout = settings.prefix, request_timeout(settings)
        config = librdkafka_config(settings)
        config.update(logger=QUIET)
        self._admin = AdminClient(config)

    def client_ids(self) -> list[str]:
        """Of the present members. Raises `KafkaException` if Kafka does not say."""
        self._admin.poll(0)  # Empties the client's queue of log lines and errors.
        metadata = self._admin.list_topics(timeout=self._timeout)
        if metadata.controller_id not in metadata.brokers:
            return []  # librdkafka's embedded cluster has no admin interface.
        results = self._admin.describe_consumer_groups([self._group], request_timeout=self._timeout)
        try:
            return [member.client_id for member in results[self._group].result().members]
        except KafkaException as error:
            if error.args[0].code() == KafkaError.GROUP_ID_NOT_FOUND:
                return []
            raise

    def workers(self) -> list[str]:
        """Like `client_ids`, for a command, which gives up if Kafka does not say."""
        try:
            return self.client_ids()
        except KafkaException as error:
            raise StreamAggError(
                f"cannot see who is in the consumer group {self._group}: {error.args[0].str()}"
            ) from None

    def has_older(self) -> bool:
        """Whether a worker that reads only format 1 may be a member."""
        try:
            return CLIENT_ID in self.client_ids()
        except KafkaException:
            return True
