"""Quotas apply to Thrift calls too."""

import contextlib
import json


def test_calls_past_a_quota_are_counted_and_complete(server, name):
    with contextlib.closing(server.connect()) as connection:
        connection.create_table(name, {"f": {}})
        server.command("quota", "set", "--table", name.decode(), "--reads", "200", "--writes", "200")
        table, keys = connection.table(name), [b"%03d" % n for n in range(300)]
        with table.batch() as batch:
            for key in keys:
                batch.put(key, {b"f:q": b"v"})
        assert [key for key, _ in table.rows(keys)] == keys
        assert [key for key, _ in table.scan()] == keys
        used = json.loads(server.command("quota", "list", "--json"))["used"]
        assert used["reads"] > 0
        connection.delete_table(name, disable=True)
