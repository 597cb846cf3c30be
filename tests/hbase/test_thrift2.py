"""A client of HBase's Thrift 2 service gets an error that it raises, also from the calls whose names Thrift 1 has."""

import contextlib
import io

import pytest
import thriftpy2
import thriftpy2.rpc
from thriftpy2.thrift import TApplicationException

# The field ids and types of Thrift 2, with only the fields that these calls need.
IDL = """
exception Failure { 1: optional string message }
struct Name { 2: required binary qualifier }
struct Family { 1: required binary name }
struct Table { 1: required Name name, 2: optional list<Family> families }
struct Cell { 1: required binary family, 2: required binary qualifier, 3: required binary value }
struct Row { 1: required binary row, 2: optional list<Cell> cells }
union Change { 1: Row put }
struct Changes { 1: required binary row, 2: required list<Change> changes }
service Two {
  void createTable(1: Table table) throws (1: Failure io)
  void deleteTable(1: Name name) throws (1: Failure io)
  void enableTable(1: Name name) throws (1: Failure io)
  void disableTable(1: Name name) throws (1: Failure io)
  bool isTableEnabled(1: Name name) throws (1: Failure io)
  Row get(1: binary table, 2: Row get) throws (1: Failure io)
  Row increment(1: binary table, 2: Row increment) throws (1: Failure io)
  Row append(1: binary table, 2: Row append) throws (1: Failure io)
  void mutateRow(1: binary table, 2: Changes changes) throws (1: Failure io)
  bool checkAndPut(1: binary table, 2: binary row, 3: binary family, 4: binary qualifier, 5: binary value, 6: Row put)
    throws (1: Failure io)
  void put(1: binary table, 2: Row put) throws (1: Failure io)
  i32 getThriftServerType()
}"""
TWO = thriftpy2.load_fp(io.StringIO(IDL), "two_thrift")
NAME = TWO.Name(qualifier=b"scratch")
PUT = TWO.Row(b"thrift2", [TWO.Cell(b"a", b"q", b"v")])
CALLS = {
    "createTable": [TWO.Table(TWO.Name(qualifier=b"thrift2"), [TWO.Family(b"f")])],
    "deleteTable": [NAME],
    "enableTable": [NAME],
    "disableTable": [NAME],
    "isTableEnabled": [NAME],
    "get": [b"scratch", TWO.Row(b"thrift2")],
    "increment": [b"scratch", PUT],
    "append": [b"scratch", PUT],
    "mutateRow": [b"scratch", TWO.Changes(b"thrift2", [TWO.Change(put=PUT)])],
    "checkAndPut": [b"scratch", b"thrift2", b"a", b"q", b"", PUT],
    "put": [b"scratch", PUT],
}


@pytest.mark.parametrize("method", CALLS)
def test_a_thrift_2_call_raises_an_error_that_names_the_cause(server, scratch, method):
    with contextlib.closing(thriftpy2.rpc.make_client(TWO.Two, *server.thrift, timeout=60_000)) as client:
        with pytest.raises(TApplicationException) as raised:
            getattr(client, method)(*CALLS[method])
        assert "Thrift 2" in str(raised.value.message)
        assert client.getThriftServerType() == 1
    assert scratch.row(b"thrift2") == {}
