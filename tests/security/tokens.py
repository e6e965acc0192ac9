"""An OAuth token endpoint on loopback, whose tokens a broker checks against its public key."""

import base64
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from stream_agg.demo.services import HOST

CLIENT, AUDIENCE = "stream-agg", "kafka"


def _base64(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


class SigningKey:
    """Signs tokens for the user `worker`. Its public half is written to `path` as a JWK set."""

    def __init__(self, path):
        self.path, self._key = path, rsa.generate_private_key(65537, 2048)
        modulus = _base64(self._key.public_key().public_numbers().n.to_bytes(256))
        public = {"kty": "RSA", "kid": "1", "n": modulus, "e": "AQAB"}
        path.write_text(json.dumps({"keys": [public]}))

    def token(self, expires):
        header = {"alg": "RS256", "kid": "1"}
        claims = {"sub": "worker", "aud": AUDIENCE, "iat": int(time.time()), "exp": expires}
        signed = ".".join(_base64(json.dumps(part).encode()) for part in (header, claims))
        signature = self._key.sign(signed.encode(), padding.PKCS1v15(), hashes.SHA256())
        return f"{signed}.{_base64(signature)}"


class TokenEndpoint:
    """Grants tokens that last `seconds`. Like a careless server, it echoes wrong credentials."""

    def __init__(self, key, secret, seconds):
        self.is_up, self.granted, self.refused = True, [], 0
        self._last_expiry = 0
        self._key, self._secret, self._seconds = key, secret, seconds
        endpoint = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
                login = base64.b64decode(self.headers["Authorization"].split()[1]).decode()
                status, answer = endpoint._answer(login, form)
                self.send_response(status)
                self.send_header("Content-Type", "application/json")
                self.end_headers()
                self.wfile.write(json.dumps(answer).encode())

            def log_message(self, *arguments):
                pass

        self._server = ThreadingHTTPServer((HOST, 0), Handler)
        self.url = f"http://{HOST}:{self._server.server_port}/token"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def all_expired(self):
        return time.time() > self._last_expiry

    def close(self):
        self._server.shutdown()
        self._server.server_close()

    def _answer(self, login, form):
        asked = {"grant_type": ["client_credentials"], "scope": ["kafka"]}
        if not self.is_up or login != f"{CLIENT}:{self._secret}" or form != asked:
            self.refused += 1
            return 401 if self.is_up else 503, {"error": "invalid_client", "got": login}
        self._last_expiry = int(time.time()) + self._seconds
        self.granted.append(self._key.token(self._last_expiry))
        return 200, {"access_token": self.granted[-1], "token_type": "Bearer"}
