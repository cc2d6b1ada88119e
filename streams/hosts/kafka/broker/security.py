"""Hold the TLS and SASL settings, and give them in the form that each Kafka client takes."""

import ssl
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from streams.hosts.kafka.broker.oauth import TokenProvider

Mechanism = Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"]


@dataclass(frozen=True)
class Security:
    tls: ssl.SSLContext | None = None
    mechanism: Mechanism | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tokens: "TokenProvider | None" = None
    """OAUTHBEARER uses these in place of the user name and the password."""

    def options(self, *, is_async: bool = False) -> dict[str, Any]:
        """Return the client options, which have the same names in kafka-python and aiokafka."""
        transport = "SSL" if self.tls else "PLAINTEXT"
        if self.mechanism is None:
            return {"security_protocol": transport, "ssl_context": self.tls}
        return {
            "security_protocol": f"SASL_{transport}",
            "ssl_context": self.tls,
            "sasl_mechanism": self.mechanism,
            "sasl_plain_username": self.username,
            "sasl_plain_password": self.password,
            "sasl_oauth_token_provider": self.tokens and self.tokens.provider(is_async=is_async),
        }
