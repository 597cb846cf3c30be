"""The native RPC, call by call: what the Java client does only after a failure, or only in newer versions."""

import contextlib
import itertools
import socket
import struct
import subprocess
import uuid

import pytest
from hbasedriver import zk
from hbasedriver.protobuf_py import Client_pb2 as pb
from hbasedriver.protobuf_py import HBase_pb2, Master_pb2, Registry_pb2

from conftest import HOST, TIMEOUT_SECONDS, binary, running
from native import Native, RemoteError, framed

PUT, INCREMENT, APPEND = pb.MutationProto.PUT, pb.MutationProto.INCREMENT, pb.MutationProto.APPEND
ONE = struct.pack(">q", 1)
BINARY_COMPARATOR = "org.apache.hadoop.hbase.filter.BinaryComparator"
MAX_CONNECTIONS = 2048


def standalone(directory):
    return ["standalone", "--data-dir", directory / "data", "--listen", f"{HOST}:0", "--http-listen", f"{HOST}:0"]


def start_gateway(server, *options):
    return running("gateway", "--addr", server.address("standalone"), "--zookeeper-listen", f"{HOST}:0", *options)


@pytest.fixture(scope="module")
def gateways(server):
    """The second has so little memory that it prefetches nothing, and that large calls take turns."""
    with start_gateway(server) as first, start_gateway(server, "--set", "request.memory=1MiB") as second:
        yield [first, second]


class Table:
    def __init__(self, name, gateway, **options):
        self.name, self.region = name, {"type": "REGION_NAME", "value": name + b",,1"}
        self.rpc = Native(gateway.address("hbase"), **options)

    def close(self):
        self.rpc.close()

    def mutate(self, change, **fields):
        return self.rpc.call(
            "Mutate", pb.MutateRequest(region=self.region, mutation=change, **fields), pb.MutateResponse
        )

    def multi(self, actions, nonce_group=0, **fields):
        actions = [{"index": index, **action} for index, action in enumerate(actions)]
        request = pb.MultiRequest(
            regionAction=[{"region": self.region, "action": actions, **fields}], nonceGroup=nonce_group
        )
        return self.rpc.call("Multi", request, pb.MultiResponse).regionActionResult[0]

    def fill(self, rows, columns=(b"q",), value=b"v"):
        done = self.multi([{"mutation": mutation(PUT, row, dict.fromkeys(columns, value))} for row in rows])
        assert all(action.HasField("result") for action in done.resultOrException)

    def value(self, row):
        return (
            self.rpc.call("Get", pb.GetRequest(region=self.region, get={"row": row}), pb.GetResponse)
            .result.cell[0]
            .value
        )

    def scan(self, timeout_ms=0, **fields):
        return self.rpc.call("Scan", pb.ScanRequest(**fields), pb.ScanResponse, timeout_ms)

    def replies(self, scan, **fields):
        reply = self.scan(region=self.region, scan=scan, **fields)
        for number in itertools.count():
            yield reply
            if not reply.more_results:
                return
            reply = self.scan(scanner_id=reply.scanner_id, next_call_seq=number, **fields)


def mutation(kind, row, columns, **fields):
    values = [{"qualifier": qualifier, "value": value} for qualifier, value in columns.items()]
    return pb.MutationProto(
        mutate_type=kind, row=row, column_value=[{"family": b"f", "qualifier_value": values}], **fields
    )


def is_missing(row, qualifier):
    comparator = {"name": BINARY_COMPARATOR, "serialized_comparator": b"\x0a\x00"}
    return {"row": row, "family": b"f", "qualifier": qualifier, "compare_type": "EQUAL", "comparator": comparator}


def keys(*replies):
    return [result.cell[0].row for reply in replies for result in reply.results]


@pytest.fixture
def tables(server, gateways, name):
    """One new table with two regions, through each gateway."""
    server.command("table", "create", name, "--family", "f", "--split", "m")
    with contextlib.closing(Table(name, gateways[0])) as first, contextlib.closing(Table(name, gateways[1])) as second:
        yield first, second


def test_an_increment_or_append_that_is_repeated_through_another_gateway_is_applied_once(tables):
    first, second = tables
    increment, append = mutation(INCREMENT, b"n", {b"q": ONE}, nonce=7), mutation(APPEND, b"a", {b"q": b"x"}, nonce=8)
    for change, value in [(increment, ONE), (append, b"x")]:
        assert first.mutate(change, nonce_group=5).result.cell[0].value == value
        assert second.mutate(change, nonce_group=5).result.cell[0].value == value
        assert second.multi([{"mutation": change}], nonce_group=5).resultOrException[0].result.cell[0].value == value
    second.mutate(increment, nonce_group=6)
    assert (first.value(b"n"), first.value(b"a")) == (struct.pack(">q", 2), b"x")


def test_a_conditional_group_with_an_increment_returns_its_result_and_is_applied_once(tables):
    tables[0].fill([b"r"], value=b"")
    group = [
        {"mutation": mutation(PUT, b"r", {b"q": b"v"})},
        {"mutation": mutation(INCREMENT, b"r", {b"n": ONE}, nonce=1)},
    ]
    for table in tables:
        done = table.multi(group, nonce_group=9, atomic=True, condition=is_missing(b"r", b"q"))
        assert done.processed and done.resultOrException[0].result.cell[0].value == ONE
    assert not tables[0].multi(group, nonce_group=10, atomic=True, condition=is_missing(b"r", b"q")).processed


def test_a_scanner_refuses_a_repeated_call_and_is_unknown_to_another_gateway(tables):
    first, second = tables
    first.fill([b"a", b"b", b"c", b"d"])
    scanner = first.scan(region=first.region, scan={}, number_of_rows=1).scanner_id
    with pytest.raises(RemoteError, match="UnknownScannerException"):
        second.scan(scanner_id=scanner, next_call_seq=0, number_of_rows=1)
    assert keys(first.scan(scanner_id=scanner, next_call_seq=0, number_of_rows=1, renew=True)) == []
    assert keys(first.scan(scanner_id=scanner, next_call_seq=1, number_of_rows=1)) == [b"b"]
    with pytest.raises(RemoteError, match="OutOfOrderScannerNextException"):
        first.scan(scanner_id=scanner, next_call_seq=1, number_of_rows=1)


def test_scanners_with_large_requests_give_way_when_memory_is_short_and_small_ones_stay(server, tables):
    tables[0].fill([b"a", b"b", b"c"])
    # These count as more than the gateway's memory.
    many_columns = {"column": [{"family": b"f", "qualifier": [b"q", *(b"%04d" % it for it in range(5000))]}]}
    with (
        start_gateway(server, "--set", "request.memory=1MiB") as gateway,
        contextlib.closing(Table(tables[0].name, gateway)) as table,
    ):
        small, older, newer = (
            table.scan(region=table.region, scan=scan, number_of_rows=0).scanner_id
            for scan in [{}, many_columns, many_columns]
        )
        with pytest.raises(RemoteError, match="UnknownScannerException"):
            table.scan(scanner_id=older, number_of_rows=1)
        for scanner in [newer, small]:
            assert keys(table.scan(scanner_id=scanner, number_of_rows=1)) == [b"a"]


def test_a_client_that_missed_the_last_rows_is_not_told_that_the_scan_is_over(tables):
    table = tables[0]
    table.fill([b"a", b"b"])
    scanner = table.scan(region=table.region, scan={}, number_of_rows=1).scanner_id
    last = table.scan(scanner_id=scanner, next_call_seq=0, number_of_rows=9)
    assert (keys(last), last.more_results) == ([b"b"], False)
    with pytest.raises(RemoteError, match="UnknownScannerException"):
        table.scan(scanner_id=scanner, next_call_seq=0, number_of_rows=9)


def test_an_unknown_client_hears_of_the_end_in_a_reply_without_rows(tables, gateways):
    tables[0].fill([b"a", b"z"])
    with contextlib.closing(Table(tables[0].name, gateways[0], version=None)) as table:
        assert [keys(reply) for reply in table.replies({}, number_of_rows=9)] == [[b"a", b"z"], []]


@pytest.mark.parametrize("gateway_number", [0, 1], ids=["prefetching", "tight"])
@pytest.mark.parametrize("reverse", [False, True], ids=["forward", "reverse"])
def test_a_long_scan_has_each_row_once_although_its_regions_split(server, tables, gateway_number, reverse):
    table, rows = tables[gateway_number], [b"%c%02d" % (letter, number) for letter in b"dgpt" for number in range(20)]
    table.fill(rows, value=bytes(80_000))
    replies = table.replies({"reversed": reverse}, number_of_rows=1000)
    first = next(replies)
    for key in ["g10", "p10"]:
        server.command("region", "split", table.name, "--at", key)
    assert first.more_results and keys(first, *replies) == sorted(rows, reverse=reverse)


def test_a_wide_row_is_cut_only_for_a_client_that_takes_partial_rows(tables):
    table, columns = tables[0], [b"%04d" % number for number in range(5000)]
    table.fill([b"a", b"b"], columns)

    def shapes(scan, **fields):
        replies = table.replies(scan, number_of_rows=9, **fields)
        return [[(len(result.cell), result.partial) for result in reply.results] for reply in replies if reply.results]

    # A cell takes 31 bytes of a reply.
    size = {"max_result_size": 31 * 4500}
    assert shapes(size) == [[(5000, False)], [(5000, False)]]
    cut = [[(4500, True)], [(500, False), (4000, True)], [(1000, False)]]
    assert shapes(size, client_handles_partials=True) == cut
    assert shapes({"batch_size": 3000}, limit_of_rows=1) == [[(3000, True), (2000, False)]]
    assert shapes({"batch_size": 3, "store_limit": 3}) == [[(3, False), (3, False)]]


def test_a_scan_that_finds_nothing_in_time_sends_heartbeats(server, gateways, name):
    server.command("table", "create", name, "--family", "f", *(f"--split={key}" for key in "bcdefghijk"))
    with contextlib.closing(Table(name, gateways[0])) as table:
        # Each region has a row that is trimmed away, and takes a page of its own.
        table.fill([bytes([key]) for key in b"abcdefghij"], [b"%04d" % number for number in range(500)])
        table.fill([b"z"], [b"%04d" % number for number in range(501)])
        replies = list(
            table.replies({"store_offset": 500}, number_of_rows=9, client_handles_heartbeats=True, timeout_ms=1)
        )
    assert keys(*replies) == [b"z"]
    assert len(replies) > 1 and all(reply.heartbeat_message for reply in replies[:-1])


def test_meta_has_the_real_regions_under_the_same_names_on_every_gateway(server, tables, gateways):
    name = tables[0].name

    def regions(gateway, **scan):
        with contextlib.closing(Table(b"hbase:meta", gateway)) as meta:
            replies = meta.replies({"column": [{"family": b"info"}], **scan}, number_of_rows=1)
            rows = [result.cell for reply in replies for result in reply.results]
        assert {cell.value for row in rows for cell in row if cell.qualifier == b"server"} == {
            gateway.address("hbase").encode()
        }
        infos = [HBase_pb2.RegionInfo.FromString(row[0].value.removeprefix(b"PBUF")) for row in rows]
        return [
            (row[0].row, it.start_key, it.end_key)
            for row, it in zip(rows, infos, strict=True)
            if it.table_name.qualifier == name
        ]

    before = regions(gateways[0])
    server.command("region", "split", name, "--at", "c,d")
    after = regions(gateways[0], start_row=name + b",,", stop_row=name + b" ,,")
    assert [region[1:] for region in after] == [(b"", b"c,d"), (b"c,d", b"m"), (b"m", b"")]
    assert after[0][0] != before[0][0] and after[2] == before[1]
    assert regions(gateways[1], reversed=True) == after[::-1]
    assert (
        regions(gateways[1], reversed=True, start_row=name + b",d,99999999999999", stop_row=name + b",,")
        == after[1::-1]
    )


def test_calls_of_one_connection_are_all_answered_when_they_need_more_memory_than_there_is(tables):
    table = tables[1]
    table.fill([b"r"], value=bytes(100_000))
    sent = {table.rpc.send("Get", pb.GetRequest(region=table.region, get={"row": b"r"})) for _ in range(600)}
    answers = dict(table.rpc.receive(pb.GetResponse) for _ in sent)
    assert answers.keys() == sent and all(len(it.result.cell[0].value) == 100_000 for it in answers.values())


def test_a_batch_that_has_read_too_much_asks_for_its_other_gets_again(tables):
    table = tables[0]
    table.fill([b"r"], value=bytes(8 << 20))
    done = table.multi([{"get": {"row": b"r"}}] * 30).resultOrException
    assert done[0].HasField("result") and done[-1].exception.name.endswith(".MultiActionResultTooLarge")


def test_a_batch_whose_appends_have_returned_too_much_leaves_its_other_writes_for_later(tables):
    table, size = tables[0], 8 << 20
    table.fill([b"r"], value=bytes(size))
    append, put = ({"mutation": mutation(kind, b"r", {b"q": b"x"})} for kind in [APPEND, PUT])
    done = table.multi([append] * 12 + [put]).resultOrException
    assert [len(it.result.cell[0].value) - size for it in done[:8]] == list(range(1, 9))
    assert [it.exception.name.rpartition(".")[2] for it in done[8:]] == ["MultiActionResultTooLarge"] * 5
    assert len(table.value(b"r")) == size + 8


def test_the_regions_of_a_batch_share_what_it_may_read(tables):
    table = tables[0]
    table.fill([b"r"], value=bytes(8 << 20))
    gets = [{"get": {"row": b"r"}}] * 12
    lists = [{"region": table.region | {"value": b"%s,,%d" % (table.name, it)}, "action": gets} for it in range(4)]
    done = table.rpc.call("Multi", pb.MultiRequest(regionAction=lists), pb.MultiResponse).regionActionResult
    rows = sum(action.HasField("result") for region in done for action in region.resultOrException)
    # 64 MiB, and in each region the row that crosses its share.
    assert 0 < rows <= 8 + 4


def test_what_is_not_served_fails_for_good_with_the_reason_and_the_connection_goes_on(tables):
    table, put = tables[0], mutation(PUT, b"r", {b"q": b"v"})
    service_call = {"row": b"r", "service_name": "s", "method_name": "m", "request": b""}
    for reason, call in {
        "no coprocessors": lambda: table.rpc.call("ExecService", pb.CoprocessorServiceCall(**service_call), None),
        "'Nonsense'": lambda: table.rpc.call("Nonsense", put, None),
        "malformed": lambda: table.rpc.call("Get", pb.Column(family=b"\xff"), None),
        "time range": lambda: table.mutate(put, condition=is_missing(b"r", b"q") | {"time_range": {"to": 5}}),
        "same row": lambda: table.mutate(put, condition=is_missing(b"other", b"q")),
        "visibility": lambda: table.mutate(mutation(PUT, b"r", {b"q": b"v"}, attribute=[{"name": "VISIBILITY"}])),
        "8 bytes": lambda: table.mutate(mutation(INCREMENT, b"r", {b"q": b"1"})),
        "NoSuchColumnFamilyException": lambda: table.scan(region=table.region, scan={"column": [{"family": b"g"}]}),
        "TableNotFoundException": lambda: table.scan(region=table.region | {"value": b"nowhere,,1"}, scan={}),
    }.items():
        with pytest.raises(RemoteError, match=reason) as raised:
            call()
        assert not raised.value.is_retryable
    assert table.mutate(put).processed


def test_errors_that_are_told_apart_by_their_text_get_their_own_classes(server, tables):
    """The third such text is that of a batch that has read too much, which has its own test."""
    table = tables[0]

    def expect(name, family):
        read = {"column": [{"family": family}]}
        get, put = {"row": b"r", **read}, mutation(PUT, b"r", {b"q": b"v"})
        put.column_value[0].family = family
        for call in [
            lambda: table.rpc.call("Get", pb.GetRequest(region=table.region, get=get), pb.GetResponse),
            lambda: table.scan(region=table.region, scan=read, number_of_rows=1),
            lambda: table.mutate(put),
        ]:
            with pytest.raises(RemoteError, match=name):
                call()
        done = table.multi([{"get": get}, {"mutation": put}]).resultOrException
        assert [it.exception.name.rpartition(".")[2] for it in done] == [name] * 2

    expect("NoSuchColumnFamilyException", b"g")
    server.command("table", "disable", table.name)
    expect("TableNotEnabledException", b"f")


@pytest.mark.parametrize("settings", [[], [{"name": "owner", "value": "ada"}]], ids=["implied", "with-settings"])
def test_a_namespace_outlives_its_last_table_with_its_settings(server, gateways, name, settings):
    server.command("table", "create", name + b":t", "--family", "f")
    server.command("table", "disable", name + b":t")
    with contextlib.closing(Native(gateways[0].address("hbase"), "MasterService")) as master:

        def ask(method, **fields):
            request, response = (getattr(Master_pb2, method + part) for part in ["Request", "Response"])
            return master.call(method, request(**fields), response)

        namespace = HBase_pb2.NamespaceDescriptor(name=name, configuration=settings)
        if settings:
            ask("ModifyNamespace", namespaceDescriptor=namespace)
        ask("DeleteTable", table_name={"namespace": name, "qualifier": b"t"})
        assert ask("GetNamespaceDescriptor", namespaceName=name.decode()).namespaceDescriptor == namespace


def test_the_registry_names_the_gateway_and_leaves_the_clients_list_of_gateways_alone(gateways):
    address = gateways[0].address("hbase")
    with contextlib.closing(Native(address, "ClientMetaService")) as registry:

        def ask(method):
            request, response = (getattr(Registry_pb2, method + part) for part in ["Request", "Response"])
            return registry.call(method, request(), response)

        uuid.UUID(ask("GetClusterId").cluster_id)
        for name in [ask("GetActiveMaster").server_name, ask("GetMetaRegionLocations").meta_locations[0].server_name]:
            assert f"{name.host_name}:{name.port}" == address
        with pytest.raises(RemoteError):
            ask("GetMasters")


def test_clients_are_told_the_advertised_address(server):
    with start_gateway(server, "--hbase-listen", f"{HOST}:0", "--hbase-advertise", "gateway.invalid:16020") as gateway:
        assert zk.locate_master([gateway.address("zookeeper")]) == ("gateway.invalid", 16020)


@pytest.mark.parametrize("inside", [False, True], ids=["alone", "inside-standalone"])
@pytest.mark.parametrize("exposed", ["--hbase-listen", "--zookeeper-listen"])
def test_a_port_beyond_loopback_needs_insecure(server, tmp_path, inside, exposed):
    ports = {"--hbase-listen": f"{HOST}:0", "--zookeeper-listen": f"{HOST}:0", exposed: "0.0.0.0:0"}
    role = standalone(tmp_path) if inside else ["gateway", "--addr", server.address("standalone")]
    command = [binary(), *role, *itertools.chain(*ports.items())]
    done = subprocess.run(command, check=False, capture_output=True, text=True, timeout=TIMEOUT_SECONDS)
    assert done.returncode == 2 and "0.0.0.0:0" in done.stderr and "--insecure" in done.stderr


@pytest.mark.parametrize("inside", [False, True], ids=["alone", "inside-standalone"])
def test_native_clients_have_only_the_rights_of_the_gateways_token(tmp_path, inside):
    def run(*arguments):
        return subprocess.run([binary(), *arguments], check=True, stdout=subprocess.PIPE, text=True).stdout

    run("certs", "create", tmp_path / "certs")
    node = ["--certs", tmp_path / "certs/node"]
    options = ["--zookeeper-listen", f"{HOST}:0", "--token-file", tmp_path / "token"]
    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(running(*standalone(tmp_path), *node))
        for name in ["open", "closed"]:
            cluster.command("table", "create", name, "--family", "f", *node)
        (tmp_path / "token").write_text(cluster.command("token", "create", "gateway", "--write", "open", *node))
        if inside:
            cluster.process.terminate()
            cluster.process.wait(TIMEOUT_SECONDS)
            cluster = gateway = stack.enter_context(running(*standalone(tmp_path), *node, *options))
        else:
            trust = ["--addr", cluster.address("standalone"), "--ca", tmp_path / "certs/ca.crt"]
            gateway = stack.enter_context(running("gateway", *trust, *options))
        allowed, closed, meta = (
            stack.enter_context(contextlib.closing(Table(name, gateway)))
            for name in [b"open", b"closed", b"hbase:meta"]
        )

        # The token is enough to find the gateway and its own tables, and no others.
        assert "{}:{}".format(*zk.locate_master([gateway.address("zookeeper")])) == gateway.address("hbase")
        assert {key.split(b",")[0] for key in keys(*meta.replies({}, number_of_rows=9))} == {b"open"}
        put = mutation(PUT, b"r", {b"q": b"v"})
        assert allowed.mutate(put).processed and allowed.value(b"r") == b"v"
        for call in [lambda: closed.value(b"r"), lambda: closed.mutate(put), lambda: next(closed.replies({}))]:
            with pytest.raises(RemoteError, match="AccessDeniedException") as raised:
                call()
            assert not raised.value.is_retryable
        for done in closed.multi([{"get": {"row": b"r"}}, {"mutation": put}]).resultOrException:
            assert done.exception.name.endswith(".AccessDeniedException")
        cluster.command("token", "revoke", "gateway", *node)
        with pytest.raises(RemoteError, match="revoked"):
            allowed.value(b"r")


def test_native_connections_are_limited_and_the_next_is_told_to_try_again(server):
    with start_gateway(server) as gateway, contextlib.ExitStack() as stack:

        def connect():
            return stack.enter_context(contextlib.closing(Native(gateway.address("hbase"), "ClientMetaService")))

        def ask(registry):
            registry.call("GetClusterId", Registry_pb2.GetClusterIdRequest(), Registry_pb2.GetClusterIdResponse)
            return registry

        # Waiting for each answer keeps the listener's backlog from overflowing.
        served = [ask(connect()) for _ in range(MAX_CONNECTIONS)]
        with pytest.raises(RemoteError, match=f"limit of {MAX_CONNECTIONS} connections") as raised:
            ask(connect())
        assert raised.value.is_retryable
        ask(served[0])


def test_zookeeper_connections_are_limited_and_the_next_is_closed(server):
    with start_gateway(server) as gateway, contextlib.ExitStack() as stack:
        address = HOST, int(gateway.address("zookeeper").rpartition(":")[2])
        for _ in range(MAX_CONNECTIONS):
            peer = stack.enter_context(socket.create_connection(address, TIMEOUT_SECONDS))
            peer.sendall(framed(struct.pack(">iqiqi", 0, 0, 30_000, 0, 0)))
            assert peer.recv(4)
        # One that was served would stay open for the 30 seconds of a session.
        with socket.create_connection(address, 20) as peer:
            assert peer.recv(4) == b""


@pytest.mark.parametrize("role", ["hbase", "zookeeper"])
def test_a_length_past_the_limit_closes_the_connection(gateways, role):
    start = b"HBas\0\x50" if role == "hbase" else b""
    with socket.create_connection((HOST, int(gateways[0].address(role).rpartition(":")[2])), TIMEOUT_SECONDS) as peer:
        peer.sendall(start + b"\x7f\xff\xff\xff")
        with peer.makefile("rb") as replies:
            assert (b"the limit is" in replies.read()) == (role == "hbase")
