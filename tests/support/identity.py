"""An OpenID provider on loopback, with invented keys: a token endpoint and its key set."""

import base64
import json
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from joserfc import jwt
from joserfc.jwk import RSAKey

CLIENT, SECRET, AUDIENCE, ISSUER = "kextd", "an-invented-secret", "kafka", "the-tests"
LIFETIME = 5


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self._answer(200, {"keys": [self.server.key.as_dict(private=False)]})

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        if self.headers["Authorization"] != f"Basic {base64.b64encode(f'{CLIENT}:{SECRET}'.encode()).decode()}":
            self._answer(401, {"error": "invalid_client"})
            return
        now = int(time.time())
        claims = {"sub": CLIENT, "aud": AUDIENCE, "iss": ISSUER, "iat": now, "exp": now + LIFETIME}
        self.server.issued.append(token := jwt.encode({"alg": "RS256", "kid": "only"}, claims, self.server.key))
        self._answer(200, {"access_token": token, "token_type": "Bearer", "expires_in": LIFETIME})

    def _answer(self, status, body):
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(data := json.dumps(body).encode())))
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, *_):
        pass


@contextmanager
def identity_provider():
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.key, server.issued = RSAKey.generate_key(2048, {"kid": "only", "use": "sig", "alg": "RS256"}), []
        server.url = f"http://127.0.0.1:{server.server_port}/"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()
