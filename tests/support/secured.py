"""Apache Kafka as a firm would run it: TLS, SASL, ACLs, a topic policy, and an OAuth issuer."""

import base64
import json
import os
import shutil
import ssl
import subprocess
import threading
import time
from contextlib import closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, unquote_plus

import pytest
import trustme
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from kafka import KafkaAdminClient
from kafka import admin as acl

from deploy.kafka.jars import fetch_jars
from tests.support.brokers import Apache, require_kafka
from tests.support.processes import free_port, wait_for

PASSWORD = "a pass=word, with+signs"
LOGIN_MODULES = "org.apache.kafka.common.security"


def _base64(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


class Issuer:
    """A token endpoint over TLS. Any client whose secret is PASSWORD gets a JWT in its own name."""

    def __init__(self, authority):
        self._key = rsa.generate_private_key(65537, 2048)
        self.life, self.status, self.requests = 3600, 200, []
        issuer = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
                login = base64.b64decode(self.headers["Authorization"].removeprefix("Basic "))
                client, secret = map(unquote_plus, login.decode().split(":"))
                issuer.requests.append(form)
                grant = {"access_token": issuer.token(client), "expires_in": issuer.life}
                self.send_response(issuer.status if secret == PASSWORD else 401)
                self.send_header("Location", issuer.url)
                self.end_headers()
                self.wfile.write(json.dumps(grant).encode())

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        authority.issue_cert("127.0.0.1").configure_cert(tls)
        self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"https://127.0.0.1:{self._server.server_port}/token"
        threading.Thread(target=self._server.serve_forever, daemon=True).start()

    def token(self, subject, life=None):
        now = int(time.time())
        claims = {"sub": subject, "aud": "kafka", "iss": "tests", "iat": now}
        parts = ({"alg": "RS256", "kid": "k"}, claims | {"exp": now + (life or self.life)})
        signed = ".".join(_base64(json.dumps(part).encode()) for part in parts)
        signature = self._key.sign(signed.encode(), padding.PKCS1v15(), hashes.SHA256())
        return f"{signed}.{_base64(signature)}"

    def key_set(self):
        modulus = _base64(self._key.public_key().public_numbers().n.to_bytes(256))
        return json.dumps({"keys": [{"kty": "RSA", "kid": "k", "n": modulus, "e": "AQAB"}]})

    def close(self):
        self._server.shutdown()
        self._server.server_close()


class Secured:
    """`sasl` and `mutual` are its guarded addresses. The tests administer it at `address`."""

    def __init__(self, folder):
        require_kafka()
        self._folder, self._authority = folder, trustme.CA()
        self.issuer, self.ca_file = Issuer(self._authority), str(folder / "ca.pem")
        self._authority.cert_pem.write_to_path(self.ca_file)
        (folder / "keys.json").write_text(self.issuer.key_set())
        self._keys = (folder / "keys.json").as_uri()
        self.sasl, self.mutual = (f"127.0.0.1:{free_port()}" for _ in range(2))
        self._broker = Apache(folder / "broker", **self._settings())
        self._broker.node.settings["listeners"] += f",SASL://{self.sasl},MUTUAL://{self.mutual}"
        self.address = self._broker.address

    def start(self):
        if not (javac := shutil.which("javac")):
            (pytest.fail if os.environ.get("CI") else pytest.skip)("no javac: install a JDK")
        source, jars = Path(__file__).with_name("ManagedPolicy.java"), fetch_jars() / "*"
        subprocess.run([javac, "-proc:none", "-cp", jars, "-d", self._folder, source], check=True)
        allowed = f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls={self._keys}"
        self._broker.start(allowed, "-cp", f"{jars}{os.pathsep}{self._folder}")
        return self

    def close(self):
        self._broker.close()
        self.issuer.close()

    def certificate(self, name):
        """A file with the key and the certificate of a user."""
        issued = self._authority.issue_cert("127.0.0.1", common_name=name)
        key = serialization.load_pem_private_key(issued.private_key_pem.bytes(), None)
        form = (
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
        )  # All that Java reads
        path = self._folder / f"{name}.pem"
        path.write_bytes(
            key.private_bytes(*form, serialization.NoEncryption())
            + issued.cert_chain_pems[0].bytes()
        )
        return str(path)

    def add_user(self, name, grants):
        """`grants` are (operation, kind of resource, name). A name that ends in * is a prefix."""

        def rule(operation, kind, resource):
            how = acl.ACLResourcePatternType["PREFIXED" if resource[-1] == "*" else "LITERAL"]
            of = acl.ResourceType[kind.upper().replace(" ", "_")]
            pattern = acl.ResourcePattern(of, resource.rstrip("*"), how)
            allowed = acl.ACLOperation[operation.replace("Configs", "_Configs").upper()]
            return acl.ACL(f"User:{name}", "*", allowed, acl.ACLPermissionType.ALLOW, pattern)

        with closing(KafkaAdminClient(bootstrap_servers=self.address)) as admin:
            for mechanism in ("SCRAM-SHA-256", "SCRAM-SHA-512"):
                login = acl.UserScramCredentialUpsertion(name, mechanism, PASSWORD)
                admin.alter_user_scram_credentials([login])
            rules = [rule(*grant) for grant in grants]
            assert not rules or not admin.create_acls(rules)["failed"]
            anything = acl.ResourcePatternFilter(
                acl.ResourceType.ANY, None, acl.ACLResourcePatternType.ANY
            )
            wanted = acl.ACLFilter(
                f"User:{name}", None, acl.ACLOperation.ANY, acl.ACLPermissionType.ANY, anything
            )
            wait_for(lambda: len(admin.describe_acls(wanted)[0]) >= len(rules), "the ACLs")

    def _settings(self):
        sasl = "listener.name.sasl"
        scram = f"{LOGIN_MODULES}.scram.ScramLoginModule required;"
        return {
            "listener.security.protocol.map": (
                "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL:SASL_SSL,MUTUAL:SSL"
            ),
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS",
            "create.topic.policy.class.name": "ManagedPolicy",
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": self.certificate("broker"),
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": self.ca_file,
            "ssl.principal.mapping.rules": "RULE:^.*CN=([^,]*).*$/$1/",
            "listener.name.mutual.ssl.client.auth": "required",
            "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER",
            f"{sasl}.plain.sasl.jaas.config": (
                f'{LOGIN_MODULES}.plain.PlainLoginModule required user_plain="{PASSWORD}";'
            ),
            f"{sasl}.scram-sha-256.sasl.jaas.config": scram,
            f"{sasl}.scram-sha-512.sasl.jaas.config": scram,
            f"{sasl}.oauthbearer.sasl.jaas.config": (
                f"{LOGIN_MODULES}.oauthbearer.OAuthBearerLoginModule required;"
            ),
            f"{sasl}.oauthbearer.sasl.server.callback.handler.class": (
                f"{LOGIN_MODULES}.oauthbearer.OAuthBearerValidatorCallbackHandler"
            ),
            # A connection then ends with its token.
            f"{sasl}.oauthbearer.connections.max.reauth.ms": 3_600_000,
            "sasl.oauthbearer.jwks.endpoint.url": self._keys,
            "sasl.oauthbearer.expected.audience": "kafka",
            "sasl.oauthbearer.expected.issuer": "tests",
            "sasl.oauthbearer.clock.skew.seconds": 0,
        }
