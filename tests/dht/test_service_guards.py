"""Bad, oversized, stalled and unauthorised requests: one line each, nothing written, and nobody else held up."""

import socket
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import flight

from contigo import ContigoError, UsageError
from contigo.client import Client
from harness import contigo, errors_in, needs, run
from serving import contents, descriptor, exchange, put, serving

ROW = pa.table({"key": [7], "value": [b"new"]})
HELD = {1: b"one", 2: bytes(1 << 20)}


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    table = tmp_path_factory.mktemp("guards") / "t.parquet"
    with serving(table, "--create", "u4,bytes", "--writable", "--listeners", 2, "--stall-timeout", 1) as (address, _):
        with Client(address) as client:
            client.put(list(HELD), list(HELD.values()))
        yield address


@pytest.fixture
def raw(address):
    yield flight.connect(address)
    with Client(address) as client:
        assert contents(client) == HELD


def refusal(call, *arguments):
    with pytest.raises(flight.FlightServerError) as caught:
        call(*arguments)
    message = str(caught.value)
    assert "\n" not in message and "Traceback" not in message and len(message) < 1000
    return message


def test_a_bad_request_is_told_what_is_wrong(raw):
    half_bad = pa.concat_tables([ROW, pa.table({"key": [-1], "value": [b""]})])
    for command, request, expected in [
        ("put", half_bad, "key"),
        ("put", ROW.drop_columns("value"), "one column named value"),
        ("put", ROW.append_column("key", [[8]]), "one column named key"),
        ("put", pa.table({"key": [7, None], "value": [b"", b""]}), "null"),
        ("put", pa.table({"key": ["seven"], "value": [b""]}), "key"),
        ("put", pa.table({"key": [7], "value": [1.5]}), "value"),
        ("put", pa.table({"key": [7], "value": pa.array([b"x"]).dictionary_encode()}), "plain type"),
        ("put", pa.table({"key": pa.nulls(17_000_000), "value": pa.nulls(17_000_000)}), "limited to"),
        ({"verb": "put", "combine": "add"}, ROW, "cannot be combined"),
        ({"verb": "put", "combine": "sum"}, ROW, "combine must be"),
        ({"verb": "remove", "combine": "add"}, ROW, "combine is for put"),
        ({"verb": "put", "combin": "keep"}, ROW, "no field 'combin'"),
        ({"verb": "put", "each": "yes"}, ROW, "each cannot be"),
        ("{", ROW, "not JSON"),
        (b"\xff\n" * 50_000, ROW, "the verb must be"),
        ("count", ROW, "the verb must be"),
    ]:
        assert expected in refusal(put, raw, command, request)
        assert expected in refusal(exchange, raw, command, request)
    assert "limited to" in refusal(exchange, raw, "find", pa.table({"key": np.zeros(1_000_001, np.uint32)}))
    assert "ask for fewer keys" in refusal(exchange, raw, "find", pa.table({"key": [2] * 100_000}))
    assert "app_metadata" in refusal(exchange, raw, "get", ROW)
    assert "no ticket" in refusal(raw.do_get, flight.Ticket("all"))
    assert "no action" in refusal(lambda: list(raw.do_action("drop")))

    def send_only(message):
        writer, reader = raw.do_exchange(descriptor("get" if message else "put"))
        with writer:
            if message:
                writer.write_metadata(message)
            writer.done_writing()
            reader.read_chunk()

    assert "a key of 8 bytes" in refusal(send_only, b"\1abc")
    assert "before it had sent a schema" in refusal(send_only, b"")


def test_the_client_splits_reads_but_never_a_write(address, raw):
    with Client(address) as client:
        assert client.contains(np.arange(1_000_003) + 3).sum() == 0
        with pytest.raises(UsageError, match="whole or nothing"):
            client.remove(np.ones(17_000_000, np.uint32))


def test_a_stalled_or_abandoned_request_writes_nothing(address, raw):
    def begin(connection):
        writer, reader = connection.do_exchange(descriptor("put"))
        writer.begin(ROW.schema)
        writer.write_table(ROW)
        return writer, reader

    stalled = [begin(flight.connect(address)) for _ in range(20)]
    abandoned = [begin(raw) for _ in range(20)]
    with Client(address) as client:
        client[3] = b"others go on"
        del client[3]
    for _, reader in abandoned:
        reader.cancel()
    for _, reader in stalled:
        with pytest.raises(flight.FlightUnavailableError):
            reader.read_chunk()


def test_a_client_goes_on_without_a_listener_of_another_service(address, raw):
    with Client(address) as client:
        client.description["service"] = "that of an earlier start"
        assert [client.get(1) for _ in range(4)] == [b"one"] * 4
        assert [channel.address for channel in client._readers] == [address]


def test_a_proxy_is_not_used_without_tls(address):
    with socket.create_server(("127.0.0.1", 0)) as proxy:
        url = f"http://127.0.0.1:{proxy.getsockname()[1]}"
        settings = {"grpc_proxy": url, "http_proxy": url, "no_proxy": "", "MPI4PY_LIBMPI": "/nowhere/libmpi.so"}
        code = f"from contigo.client import Client; print(Client({address!r}, token='secret', timeout=20)[1])"
        assert run([sys.executable, "-c", code], env=settings).stdout == "b'one'\n"
        proxy.setblocking(False)
        with pytest.raises(BlockingIOError):
            proxy.accept()


@needs("openssl")
def test_the_token_and_tls_cover_every_listener_and_verb(tmp_path):
    certificate = tmp_path / "certificate.pem"
    key = tmp_path / "key.pem"
    subject = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.2", "-keyout", key, "-out", certificate]
    subprocess.run(
        ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject], check=True, capture_output=True
    )
    options = ["--host", "127.0.0.2", "--tls-cert", certificate, "--tls-key", key, "--listeners", 2, "--writable"]
    roots = certificate.read_bytes()
    with (
        serving(tmp_path / "t", "--create", "u4,bytes", *options, env={"CONTIGO_TOKEN": "secret"}) as (address, _),
        Client(address, token="secret", tls_roots=roots) as client,
    ):
        for listener in client.description["listeners"]:
            raw = flight.connect(listener, tls_root_certs=roots)
            for call in [
                lambda raw: put(raw, "put", ROW),
                lambda raw: exchange(raw, "find", ROW),
                lambda raw: raw.do_get(flight.Ticket("entries")),
                lambda raw: raw.get_flight_info(descriptor("")),
                lambda raw: raw.get_schema(descriptor("")),
                lambda raw: list(raw.list_flights()),
                lambda raw: raw.list_actions(),
                lambda raw: list(raw.do_action("checkpoint")),
            ]:
                with pytest.raises((flight.FlightUnauthenticatedError, OSError), match="token is missing or wrong"):
                    call(raw)
            with pytest.raises(ContigoError):
                Client(listener.replace("+tls", ""))
        client[1] = b"one"
        assert [client.get(1), client.get(1), contents(client)] == [b"one", b"one", {1: b"one"}]
        assert len(client._readers) == 2


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (["--create", "u8"], "two dtypes"),
        (["--create", "u8,nonsense"], "no dtype for a value"),
        (["--create", "u8,i8", "--listeners", "2"], "1 to 1 listeners"),
    ],
)
def test_bad_options_leave_no_file(tmp_path, options, expected):
    (error,) = errors_in(contigo("serve", tmp_path / "t.parquet", "--writable", *options, status=2).stderr)
    assert expected in error
    assert not list(tmp_path.iterdir())
