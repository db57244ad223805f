"""Real servers on loopback that fail on request: S3, and Redis with a replica."""

import os
import re
import shutil
import socket
import subprocess
import tempfile
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from http.client import HTTPConnection
from pathlib import Path

import boto3
import httpx
import redis
from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import WSGIRequestHandler, make_server
from werkzeug.wrappers import Request

from benchmarks.harness import RedisServer, free_port, stop, until

_ERRORS = {403: "AccessDenied", 404: "NoSuchKey", 500: "InternalError", 503: "ServiceUnavailable"}
# Longer than s3fs and Polars wait for an answer.
_SILENT_SECONDS = 35
_KEYS = {"aws_access_key_id": "test", "aws_secret_access_key": "test-secret"}
_HOP_HEADERS = ("connection", "date", "expect", "server", "transfer-encoding")


class _Quiet(WSGIRequestHandler):
    def log(self, *_: object) -> None:
        pass


class Minio(ExitStack):
    """A MinIO server on loopback, as a WSGI application that passes each request on unchanged."""

    def __init__(self) -> None:
        super().__init__()
        folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="minio-")))
        self.port = free_port()
        command = [shutil.which("minio"), "server", folder / "data", "--address", f"127.0.0.1:{self.port}"]
        command += ["--certs-dir", folder / "certs", "--quiet"]
        # Only these variables, so that it asks no other host for updates or anything else.
        variables = {
            "HOME": str(folder),
            "MINIO_ROOT_USER": _KEYS["aws_access_key_id"],
            "MINIO_ROOT_PASSWORD": _KEYS["aws_secret_access_key"],
            "MINIO_UPDATE": "off",
            "MINIO_CALLHOME_ENABLE": "off",
            "MINIO_BROWSER": "off",
        }
        process = subprocess.Popen(command, env=variables, stdout=subprocess.DEVNULL)
        self.callback(process.wait)
        self.callback(process.kill)
        until(lambda: process.poll() is not None or self._is_ready())
        assert process.poll() is None, "MinIO did not start"

    def _is_ready(self) -> bool:
        with suppress(httpx.TransportError):
            return httpx.get(f"http://127.0.0.1:{self.port}/minio/health/cluster", trust_env=False).is_success
        return False

    def __call__(self, environ: dict, start_response: Callable) -> list[bytes]:
        request = Request(environ)
        headers = {name: value for name, value in request.headers if name.lower() not in _HOP_HEADERS}
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=60)) as connection:
            connection.request(request.method, environ["RAW_URI"], request.get_data(), headers)
            reply = connection.getresponse()
            kept = [(name, value) for name, value in reply.getheaders() if name.lower() not in _HOP_HEADERS]
            start_response(f"{reply.status} {reply.reason}", kept)
            return [reply.read()]


class FaultyS3(ExitStack):
    """One bucket on MinIO, or on moto if `minio` is not on the PATH or TAUBANDS_TEST_S3 is `moto`.

    `fault(method, path)` may give a status to answer, `"reset"`, `"timeout"`, or `"refuse"` for a delete
    that fails key by key. `variables` point every client at the server and at nothing else. With
    `behind`, this is a second address for that one's bucket, over TLS if there is a `certificate`.
    """

    def __init__(
        self, behind: "FaultyS3 | None" = None, certificate: tuple[Path, Path] | None = None
    ) -> None:
        super().__init__()
        self.fault: Callable[[str, str], object] = lambda *_: None
        if behind:
            self.backend = behind.backend
        elif shutil.which("minio") and os.getenv("TAUBANDS_TEST_S3") != "moto":
            self.backend = self.enter_context(Minio())
        else:
            self.backend = create_backend_app("s3")
        server = make_server(
            "127.0.0.1", 0, self._answer, threaded=True, request_handler=_Quiet, ssl_context=certificate
        )
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        self.callback(server.server_close)
        self.callback(server.shutdown)
        self._closing = threading.Event()
        self.callback(self._closing.set)
        self.endpoint = f"{'https' if certificate else 'http'}://127.0.0.1:{server.server_port}"
        self.client = behind.client if behind else self.connect("s3")
        self.variables = {name.upper(): value for name, value in _KEYS.items()} | {
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_ENDPOINT_URL_S3": self.endpoint,
            "AWS_REGION": "us-east-1",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        if not behind:
            self.client.create_bucket(Bucket="bucket")

    def connect(self, service: str):
        client = boto3.client(service, endpoint_url=self.endpoint, region_name="us-east-1", **_KEYS)
        return self.enter_context(closing(client))

    def _answer(self, request: dict, start_response: Callable):
        fault = self.fault(request["REQUEST_METHOD"], f"{request['PATH_INFO']}?{request['QUERY_STRING']}")
        self.last_authorization = request.get("HTTP_AUTHORIZATION")
        if not fault:
            return self.backend(request, start_response)
        if fault == "refuse":
            keys = re.findall(r"<Key>.*?</Key>", Request(request).get_data(as_text=True))
            errors = "".join(f"<Error>{key}<Code>AccessDenied</Code></Error>" for key in keys)
            start_response("200 OK", [("Content-Type", "application/xml")])
            return [f"<DeleteResult>{errors}</DeleteResult>".encode()]
        if fault in _ERRORS:
            request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
            start_response(f"{fault} {_ERRORS[fault]}", [("Content-Type", "application/xml")])
            body = f"<Error><Code>{_ERRORS[fault]}</Code><Message>Injected</Message></Error>"
            return [b"" if request["REQUEST_METHOD"] == "HEAD" else body.encode()]
        self._closing.wait(_SILENT_SECONDS if fault == "timeout" else 0)
        with suppress(OSError):
            request["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
        raise ConnectionResetError

    def keys(self, prefix: str = "") -> set[str]:
        pages = self.client.get_paginator("list_objects_v2").paginate(Bucket="bucket", Prefix=prefix)
        return {item["Key"] for page in pages for item in page.get("Contents", ())}

    def put_folder(self, folder: Path, prefix: str) -> None:
        for path in filter(Path.is_file, folder.rglob("*")):
            key = f"{prefix}/{path.relative_to(folder)}"
            self.client.put_object(Bucket="bucket", Key=key, Body=path.read_bytes())


class Relay:
    """One address, like a DNS name: a new connection goes to `port`, and an open one stays where it is."""

    def __init__(self, port: int) -> None:
        self.port, self._listener = port, socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                threading.Thread(target=self._carry, args=self._listener.accept()[:1], daemon=True).start()

    def _carry(self, near: socket.socket) -> None:
        with near, suppress(OSError), socket.create_connection(("127.0.0.1", self.port)) as far:
            back = threading.Thread(target=self._copy, args=(far, near), daemon=True)
            back.start()
            self._copy(near, far)
            back.join()

    @staticmethod
    def _copy(source: socket.socket, target: socket.socket) -> None:
        with suppress(OSError):
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(2**16):
                target.sendall(data)
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()


class Pair(ExitStack):
    """A primary and its replica. `primary` and `replica` are clients with every right."""

    def __init__(self, folder: Path, *options: str) -> None:
        super().__init__()
        self._folder = folder
        self._options = ["--appendonly", "yes", "--appendfsync", "always", "--save", "", *options]
        self._options += ["--repl-diskless-sync-delay", "0"]
        self.primary, self.replica = self._start("one"), self._start("two")
        self.replica.replicaof("127.0.0.1", self.primary.server.port)
        self.await_replica()

    def _start(self, name: str) -> redis.Redis:
        server = self.enter_context(RedisServer(self._folder / name, options=self._options))
        client = self.enter_context(redis.Redis("127.0.0.1", server.port))
        client.server = server
        return client

    def await_replica(self) -> None:
        until(lambda: self.replica.info("replication").get("master_link_status") == "up")

    def behind_one_address(self) -> str:
        self._relay = Relay(self.primary.server.port)
        self.callback(self._relay.close)
        return self._relay.address

    def switch_over(self) -> None:
        """The old primary lives on as a replica, and keeps its connections."""
        self.await_replica()
        self.primary.execute_command("FAILOVER")
        until(lambda: self.primary.info("replication")["master_failover_state"] == "no-failover")
        self.primary, self.replica = self.replica, self.primary
        self._relay.port = self.primary.server.port

    def behind_a_sentinel(self, service: str, down_ms: int = 2000, password: str = "") -> str:
        port, settings = free_port(), self._folder / "sentinel.conf"
        lines = [
            f"bind 127.0.0.1\nport {port}\ndir {self._folder}",
            f"requirepass {password}" if password else "",
            f"sentinel monitor {service} 127.0.0.1 {self.primary.server.port} 1",
            f"sentinel down-after-milliseconds {service} {down_ms}",
            f"sentinel failover-timeout {service} 5000",
        ]
        settings.write_text(os.linesep.join(lines))
        self.callback(
            stop, subprocess.Popen(["redis-server", settings, "--sentinel"], stdout=subprocess.DEVNULL)
        )
        self._service = service
        self._sentinel = self.enter_context(redis.Redis("127.0.0.1", port, password=password or None))
        self._await_sentinel()
        return f"127.0.0.1:{port}"

    def _await_sentinel(self) -> None:
        def knows_the_replica() -> bool:
            with suppress(redis.ConnectionError):
                known = self._sentinel.sentinel_slaves(self._service)
                return any(one["master-link-status"] == "ok" and one["flags"] == "slave" for one in known)
            return False

        until(knows_the_replica)

    def lose_primary(self) -> None:
        """SIGKILL it. Once the sentinel has promoted the other, it comes back as the replica."""
        self._await_sentinel()
        self.primary.server.kill()
        self.primary, self.replica = self.replica, self.primary
        until(lambda: self._sentinel.sentinel_master(self._service)["port"] == self.primary.server.port)
        self.replica.server.start("--replicaof", "127.0.0.1", str(self.primary.server.port))
