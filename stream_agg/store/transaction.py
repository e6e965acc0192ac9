"""Redis writes that are applied all together, and only if some fields still have given values."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import msgpack

from stream_agg.store.connection import Client

# KEYS[1] is a hash. ARGV[1] is MessagePack: the guards, as pairs of field and expected value, and
# the commands, each as its name, the index of its key and its arguments. One packed argument costs
# far less than thousands of small ones.
#
# Redis checks for lack of memory only at a script's first write, and only if that write is one
# that allocates. Hence the opening HSET: a full Redis refuses everything or nothing.
_SCRIPT = """
local guards, commands = unpack(cmsgpack.unpack(ARGV[1]))
for _, guard in ipairs(guards) do
  if (redis.call('HGET', KEYS[1], guard[1]) or '') ~= guard[2] then return 0 end
end
redis.call('HSET', KEYS[1], guards[1][1], guards[1][2])
for _, command in ipairs(commands) do
  local name, key, arguments = command[1], KEYS[command[2]], command[3]
  if name == 'TRIM' then
    local data, kept = KEYS[arguments[1]], arguments[2]
    for _, member in ipairs(redis.call('ZRANGE', key, 0, -kept - 1)) do
      redis.call('HDEL', data, member)
    end
    redis.call('ZREMRANGEBYRANK', key, 0, -kept - 1)
  else
    redis.call(name, key, unpack(arguments))
  end
end
return 1
"""
_ARGUMENTS_AT_ONCE = 2000
"""Lua's stack bounds the arguments of one call. This is even, so that pairs stay together."""


class Transaction:
    """A list of commands that one Lua script applies, if its guards hold.

    `guards` gives the value that each of some fields of the hash `guarded_key` must have, where ""
    means that the field is absent. All keys must share a hash tag.
    """

    def __init__(self, guarded_key: str, guards: Mapping[str, str | int]) -> None:
        self._keys = {guarded_key: 1}
        self._guards = [(field, str(value)) for field, value in guards.items()]
        self._commands: list[tuple[str, int, Sequence[Any]]] = []

    def add(self, command: str, key: str, arguments: Sequence[Any]) -> None:
        """Queue a command on a key. With no arguments, nothing is queued."""
        for start in range(0, len(arguments), _ARGUMENTS_AT_ONCE):
            part = arguments[start : start + _ARGUMENTS_AT_ONCE]
            self._commands.append((command, self._index(key), part))

    def set_fields(self, key: str, fields: Mapping[Any, Any]) -> None:
        self.add("HSET", key, list(chain.from_iterable(fields.items())))

    def set_scores(self, key: str, scores: Mapping[Any, float]) -> None:
        self.add("ZADD", key, list(chain.from_iterable(zip(scores.values(), scores, strict=True))))

    def trim(self, order_key: str, data_key: str, kept: int) -> None:
        """Cut a sorted set to its `kept` highest members, and delete the others from a hash."""
        self.add("TRIM", order_key, [self._index(data_key), kept])

    def run(self, client: Client) -> Any:
        """Run the script, which replies 1 if it applied the commands and 0 if a guard failed.

        On a pipeline, the script is only queued, and its reply comes with the pipeline's.
        """
        # Redis reads only MessagePack's older dialect, in which bytes are strings.
        packed = msgpack.packb((self._guards, self._commands), use_bin_type=False)
        return client.execute_command("EVAL", _SCRIPT, len(self._keys), *self._keys, packed)

    def _index(self, key: str) -> int:
        return self._keys.setdefault(key, len(self._keys) + 1)
