"""A stand-in on a loopback port for the part of GCS's JSON API that freqbeam uses."""

import gzip
import itertools
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, quote, unquote, urlsplit

_PAGE = 3
_UNMET = 412, {"error": {"message": "a precondition failed"}}
_OBJECTS = r"/storage/v1/b/bucket/o"


class Gcs(ThreadingHTTPServer):
    """`gs://bucket`.

    Attributes:
      objects: per name, the content and its generation.
      allowed: the prefix outside which everything is forbidden.
      encoded: the names of the objects whose content encoding is gzip.
      headers, query: of the last request.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.endpoint = f"http://127.0.0.1:{self.server_port}"
        self._generations = itertools.count(1)
        self.reset()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def reset(self):
        self.objects, self.uploads, self.allowed, self.encoded = {}, {}, "", set()

    def put(self, name, content):
        self.objects[name] = content, str(next(self._generations))
        return self.describe(name)

    def describe(self, name):
        content, generation = self.objects[name]
        facts = {"size": str(len(content)), "generation": generation}
        return {"bucket": "bucket", "name": name, "updated": "2026-01-02T03:04:05.678Z", **facts}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        url = urlsplit(self.path)
        self.query, self.server.headers = dict(parse_qsl(url.query)), self.headers
        self.server.query = self.query
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        routes = {
            f"GET {_OBJECTS}": self._list,
            f"GET {_OBJECTS}/([^/]+)": lambda name: (200, self.server.describe(name)),
            f"GET /download{_OBJECTS}/([^/]+)": self._download,
            f"DELETE {_OBJECTS}/([^/]+)": self._delete,
            f"POST {_OBJECTS}/([^/]+)/rewriteTo/b/bucket/o/([^/]+)": self._rewrite,
            f"POST /upload{_OBJECTS}": self._begin_upload,
            "POST /uploads/(.+)": self._upload,
            "DELETE /uploads/(.+)": lambda name: self._drop(self.server.uploads, name),
        }
        for route, serve in routes.items():
            if found := re.fullmatch(route, f"{self.command} {url.path}"):
                names = [unquote(name) for name in found.groups()]
                subject = (
                    names[0] if names else self.query.get("prefix", self.query.get("name", ""))
                )
                if not subject.startswith(self.server.allowed):
                    return self._send(403, {"error": {"message": "no access"}})
                try:
                    return self._send(*serve(*names))
                except KeyError:
                    break
        return self._send(404, {"error": {"message": "not found"}})

    do_POST = do_DELETE = do_GET

    def log_message(self, *_):
        pass

    def _send(self, status, body, headers=None):
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def _list(self):
        prefix, after = self.query.get("prefix", ""), self.query.get("pageToken", "")
        names = [n for n in sorted(self.server.objects) if n.startswith(prefix) and n > after]
        more = {"nextPageToken": names[_PAGE - 1]} if len(names) > _PAGE else {}
        return 200, {"items": [*map(self.server.describe, names[:_PAGE])], **more}

    def _download(self, name):
        content, generation = self.server.objects[name]
        headers = {"x-goog-generation": generation}
        if name in self.server.encoded:
            if "gzip" not in self.headers.get("Accept-Encoding", ""):
                return 200, gzip.decompress(content), headers
            headers["Content-Encoding"] = "gzip"
        if not (part := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))):
            return 200, content, headers
        if int(part[1]) >= len(content):
            return 416, b"The requested range cannot be satisfied."
        return 206, content[int(part[1]) : int(part[2] or len(content)) + 1], headers

    def _drop(self, among, name):
        del among[name]
        return 204, b""

    def _fails_condition(self, name):
        generation = self.server.objects.get(name, (b"", "0"))[1]
        return self.query.get("ifGenerationMatch", generation) != generation

    def _delete(self, name):
        if name in self.server.objects and self._fails_condition(name):
            return _UNMET
        return self._drop(self.server.objects, name)

    def _rewrite(self, source, target):
        content = self.server.objects[source][0]
        if "rewriteToken" not in self.query:  # as for a large object
            return 200, {"done": False, "rewriteToken": "more"}
        return 200, {"done": True, "resource": self.server.put(target, content)}

    def _begin_upload(self):
        if self.query["uploadType"] == "media":  # the whole object in one request
            name = self.query["name"]
            return (
                _UNMET if self._fails_condition(name) else (200, self.server.put(name, self.body))
            )
        name = json.loads(self.body)["name"]
        self.server.uploads[name] = b""
        return 200, b"", {"Location": f"{self.server.endpoint}/uploads/{quote(name, safe='')}"}

    def _upload(self, name):
        self.server.uploads[name] += self.body
        if self.headers["Content-Range"].endswith("/*"):
            return 308, b"", {"Range": f"bytes=0-{len(self.server.uploads[name]) - 1}"}
        return 200, self.server.put(name, self.server.uploads.pop(name))
