"""S3 as moto plays it on a loopback port, with a count of what is asked of it, and faults."""

import collections
import contextlib
import functools
import logging
import os
import re
import threading
from typing import NamedTuple
from unittest import mock

import boto3
from apache_beam.io.filesystems import FileSystems
from moto.moto_server.werkzeug_app import create_backend_app
from moto.s3.models import s3_backends
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response

_OWN_KEY = "the-test"
# By method and by a parameter or header that tells them apart. The first match counts.
_OPERATIONS = [
    ("GET", "list-type", "ListObjectsV2"),
    ("GET", "session", "CreateSession"),
    ("GET", None, "GetObject"),
    ("HEAD", None, "HeadObject"),
    ("PUT", "x-amz-copy-source-range", "UploadPartCopy"),
    ("PUT", "partNumber", "UploadPart"),
    ("PUT", "x-amz-copy-source", "CopyObject"),
    ("PUT", None, "PutObject"),
    ("POST", "delete", "DeleteObjects"),
    ("POST", "uploads", "CreateMultipartUpload"),
    ("POST", None, "CompleteMultipartUpload"),
    ("DELETE", "uploadId", "AbortMultipartUpload"),
    ("DELETE", None, "DeleteObject"),
]


class Asked(NamedTuple):
    """A request. `name` is its object's, or the prefix of a listing."""

    operation: str
    name: str
    access_key: str
    region: str
    request: Request


def refusal(status, code):
    body = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>"
    return Response(body, status, mimetype="application/xml")


class Bucket:
    """`s3://bucket`. The test's own requests go through `client` and are not counted.

    Attributes:
      fault: sees each request first, and may give the answer to it.
    """

    def __init__(self):
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self._moto = create_backend_app("s3")
        self._one_at_a_time = threading.Lock()  # moto is not safe for threads
        server = make_server("127.0.0.1", 0, Request.application(self._serve), threaded=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        self.endpoint = f"http://127.0.0.1:{server.port}"
        self.flags = [
            f"--s3_endpoint_url={self.endpoint}",
            "--s3_access_key_id=from-flags",
            "--s3_secret_access_key=none",
        ]
        self.client = boto3.client(
            "s3",
            "us-east-1",
            endpoint_url=self.endpoint,
            aws_access_key_id=_OWN_KEY,
            aws_secret_access_key="none",
        )
        self.fault = lambda asked: None
        self.forget()

    def forget(self):
        self.requests, self.log, self.fetched, self.uploaded = collections.Counter(), [], 0, 0

    def create(self, name):
        """Makes another bucket."""
        s3_backends["123456789012"]["aws"].create_bucket(name, "us-east-1")

    def put(self, name, content):
        self.client.put_object(Bucket="bucket", Key=name, Body=content)
        return f"s3://bucket/{name}"

    def upload(self, folder, prefix):
        for path in folder.rglob("*"):
            if path.is_file():
                self.put(f"{prefix}/{path.relative_to(folder)}", path.read_bytes())
        return f"s3://bucket/{prefix}"

    def names(self, prefix=""):
        listed = self.client.list_objects_v2(Bucket="bucket", Prefix=prefix).get("Contents", [])
        return {one["Key"].removeprefix(prefix) for one in listed}

    def _serve(self, request):
        asked = _asked(request)
        if asked.access_key == _OWN_KEY:
            with self._one_at_a_time:
                return self._answer(request)
        response = self.fault(asked)
        with self._one_at_a_time:
            response = response or self._answer(request)
            self.requests[asked.operation] += 1
            self.log.append(asked)
            self.uploaded += request.content_length or 0
            self.fetched += len(response.data) if asked.operation == "GetObject" else 0
        return response

    def _answer(self, request):
        return Response.from_app(self._moto, request.environ, buffered=True)


def _asked(request):
    operation = next(
        name
        for method, mark, name in _OPERATIONS
        if method == request.method
        and (not mark or mark in request.args or mark in request.headers)
    )
    name = request.args.get("prefix", request.path[1:].partition("/")[2])
    signed = re.search(r"Credential=([^/]*)/\d+/([^/]*)", request.headers.get("Authorization", ""))
    return Asked(operation, name, *(signed.groups() if signed else ("", "")), request)


_the_bucket = functools.cache(Bucket)


@contextlib.contextmanager
def emulated_bucket():
    """An empty bucket, to which this process and those that it starts are pointed."""
    settings = {
        "AWS_ACCESS_KEY_ID": "from-environment",
        "AWS_SECRET_ACCESS_KEY": "none",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_MAX_ATTEMPTS": "2",
    }
    with mock.patch.dict(os.environ, settings):
        bucket = _the_bucket()
        os.environ["AWS_ENDPOINT_URL"] = bucket.endpoint
        FileSystems.set_options(None)  # as in a new process
        s3_backends.reset()
        bucket.client.create_bucket(Bucket="bucket")
        bucket.fault = lambda asked: None
        bucket.forget()
        try:
            yield bucket
        finally:
            FileSystems.set_options(None)
