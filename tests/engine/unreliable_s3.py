"""A gateway on loopback that passes requests to the tests' S3 server, or refuses them as services do."""

import contextlib
import http.client
import http.server
import threading
from urllib.parse import urlsplit

from engine.servers import HOST


class _Gateway(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def relay(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if refusal := self.server.refusal(self):
            status, code = refusal
            answer = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()
            headers = [("Content-Length", str(len(answer)))]
        else:
            del self.headers["Expect"]
            with contextlib.closing(http.client.HTTPConnection(HOST, self.server.behind)) as server:
                server.request(self.command, self.path, body, dict(self.headers))
                reply = server.getresponse()
                status, answer = reply.status, reply.read()
            headers = [pair for pair in reply.getheaders() if pair[0] != "Transfer-Encoding"]
            headers += [] if reply.getheader("Content-Length") else [("Content-Length", str(len(answer)))]
        self.send_response_only(status)
        for pair in headers:
            self.send_header(*pair)
        self.end_headers()
        self.wfile.write(b"" if self.command == "HEAD" else answer)

    do_GET = do_PUT = do_HEAD = do_DELETE = do_POST = relay


@contextlib.contextmanager
def gateway(endpoint, refusal):
    """Its address. `refusal(request)` gives an HTTP status and an S3 code, or None to pass the request on."""
    with http.server.ThreadingHTTPServer((HOST, 0), _Gateway) as server:
        server.behind, server.refusal = urlsplit(endpoint).port, refusal
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://{HOST}:{server.server_port}"
        finally:
            server.shutdown()
