"""Every client of ours on Apache Kafka with TLS, each way to log in, and the documented ACLs."""

import json
import re
import time
import uuid
from contextlib import closing

import pytest

from streams.errors import TailgaugeError
from streams.hosts.kafka.broker import cluster
from streams.hosts.kafka.broker.topics import ensure_tick_topic, ensure_topics, has_ticks
from tailgauge.connections import cluster_of
from tailgauge.settings import Settings
from tests.faults.fleet import SOURCE
from tests.support.processes import assert_one_line, free_port, in_process, tailgauge, wait_for
from tests.support.secured import PASSWORD, Secured
from tests.support.ticks import tick
from tests.support.topics import Topics
from tests.support.warm import ROOT

SERVE = ("serve", "--model", "ewma", "--bar", "1d")
WITH_SOURCES = ", with sources"

pytestmark = pytest.mark.xdist_group("secured")


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    with closing(Secured(tmp_path_factory.mktemp("secured"))) as broker:
        yield broker.start()


@pytest.fixture
def topics(secured):
    return Topics(secured.address)


def documented(role, prefix="PREFIX", when=""):
    """The role's rows of the manual's table of ACLs, as (operation, kind, name)."""
    manual = (ROOT / "docs" / "kafka.md").read_text()
    kinds = "topic|group|transactional id"
    rows = re.findall(rf"(?m)^\| `{role}`{when} \| ([\w, ]+) \| ({kinds})s? (.*?) \|", manual)
    return [
        (operation, kind, name.replace("SOURCE", "PREFIX.feed").replace("PREFIX", prefix))
        for operations, kind, names in rows
        for operation in operations.split(", ")
        for name in re.findall("`(.*?)`", names)
    ]


def may_create(topics):
    return [("Create", "topic", f"{topics.prefix}.*")]


def log_in(secured, topics, way, grants, name=None):
    """The settings of a new user with these grants."""
    name = name or ("plain" if way == "PLAIN" else f"user-{uuid.uuid4().hex[:8]}")
    secured.add_user(name, grants)
    settings = {
        "kafka": secured.sasl,
        "kafka_ca_file": secured.ca_file,
        "topic_prefix": topics.prefix,
    }
    if way == "certificate":
        return settings | {"kafka": secured.mutual, "kafka_cert_file": secured.certificate(name)}
    login = {"kafka_sasl_mechanism": way, "kafka_username": name, "kafka_password": PASSWORD}
    return (
        settings | login | ({"kafka_oauth_url": secured.issuer.url} if way == "OAUTHBEARER" else {})
    )


def as_file(settings, folder):
    path = folder / f"{uuid.uuid4().hex}.toml"
    path.write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in settings.items()))
    return ("--config", path)


@pytest.fixture
def tape(tmp_path):
    (tmp_path / "oil.csv").write_text(
        "date,close\n2020-04-16,19.87\n2020-04-17,18.27\n2020-04-20,-37.63\n"
    )
    return tmp_path / "oil.csv"


@pytest.mark.parametrize(
    "way", ["certificate", "PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"]
)
def test_a_tick_becomes_an_alert_with_each_role_given_only_its_acls(
    secured, topics, service, watch, tape, tmp_path, way
):
    def config(role, *more):
        grants = [*documented(role, topics.prefix), *more]
        return as_file(log_in(secured, topics, way, grants), tmp_path)

    worker = service(*SERVE, *config("serve", *may_create(topics))).start()
    watching = watch("--json", "--from-start", *map(str, config("watch")))
    in_process("publish", tape, *config("publish"))
    (line,) = watching.lines(1)
    assert worker.history("alerts") == [json.loads(line)]
    topics.drain(worker)
    assert [len(topics.read(name)) for name in ("risk", "rejected")] == [1, 1]
    assert worker.stop() == 0
    assert worker.start().total("ticks_total") == 2
    assert not re.search(f"{re.escape(PASSWORD)}|eyJ|The broker does not show", worker.log)
    feed = log_in(secured, topics, way, documented("demo-feed", topics.prefix))
    assert has_ticks(cluster_of(Settings(**feed)))


NEEDED = [grant for grant in documented("serve") if grant[0] != "DescribeConfigs"]


@pytest.mark.parametrize("lacking", NEEDED, ids=" ".join)
def test_a_worker_that_lacks_any_one_acl_ends_and_names_the_resource(
    secured, topics, service, tmp_path, lacking
):
    operation, kind, name = lacking[0], lacking[1], lacking[2].replace("PREFIX", topics.prefix)
    ensure_topics(cluster.Cluster(topics.address, topics.prefix, 1))
    book = b'{"symbol": "BOOK", "weights": {"A": 1}}'  # It makes the worker write to the ticks.
    topics.send(
        [(b"A", b"\n".join([tick(0, 10), tick(1e5, 11), tick(2e5, 0), tick(3e5, 9), book]))]
    )
    grants = set(documented("serve", topics.prefix)) - {(operation, kind, name)}
    config = as_file(log_in(secured, topics, "SCRAM-SHA-256", grants), tmp_path)
    worker = service(*SERVE, *config).start(ready=False)
    assert worker.process.wait(90) == 1
    said = worker.log.splitlines()[-1]
    assert re.match(
        rf"tailgauge: Kafka refused to .*{name}\b.*: not authorized for the {kind}", said
    )


@pytest.mark.parametrize("lacking", [None, "topic", "group", "transactional id"])
def test_a_source_needs_each_of_its_acls_and_no_more(secured, topics, service, tmp_path, lacking):
    ensure_topics(cluster.Cluster(topics.address, topics.prefix, 1))
    topics.create("feed")
    topics.send([(b"A", tick(0, 10))], "feed")
    more = {kind: (op, kind, x) for op, kind, x in documented("serve", topics.prefix, WITH_SOURCES)}
    withheld = more.pop(lacking) if lacking else None
    grants = [*documented("serve", topics.prefix), *more.values()]
    config = as_file(log_in(secured, topics, "SCRAM-SHA-256", grants), tmp_path)
    with config[1].open("a") as settings:
        settings.write(SOURCE.format(f"{topics.prefix}.feed"))
    worker = service(*SERVE, *config).start(ready=not withheld)
    if not withheld:
        wait_for(lambda: worker.total("ticks_total") == 1, "the tick")
        return
    assert worker.process.wait(90) == 1
    said = f"tailgauge: Kafka refused to .*{withheld[2]}.*: not authorized for the {lacking}"
    assert re.match(said, worker.log.splitlines()[-1])


def test_a_publisher_and_a_watcher_need_their_one_acl_each(secured, topics, tape, tmp_path):
    ensure_topics(cluster.Cluster(topics.address, topics.prefix, 1))
    for command, other, says in (
        (("publish", tape), "watch", f"describe {topics.prefix}.ticks: not authorized"),
        (("watch",), "publish", f"no topic {topics.prefix}.alerts that this user may see"),
    ):
        (grant,) = documented(other, topics.prefix)
        config = as_file(log_in(secured, topics, "SCRAM-SHA-256", [grant]), tmp_path)
        result = tailgauge(*command, *config)
        assert (result.returncode, says in result.stderr.splitlines()[-1]) == (1, True)


def test_topics_that_may_not_be_created_or_inspected_are_named(secured, topics, tmp_path, caplog):
    grants = [g for g in documented("serve", topics.prefix) if g[0] != "DescribeConfigs"]
    settings = log_in(secured, topics, "SCRAM-SHA-512", grants)
    result = tailgauge(*SERVE, *as_file(settings, tmp_path), "--port", free_port())
    assert_one_line(result, f"refused to create {topics.prefix}.ticks", "with 8 partitions")
    ensure_topics(cluster.Cluster(topics.address, topics.prefix, 1))
    assert ensure_topics(cluster_of(Settings(**settings)))["risk"].limit == 1_000_000
    assert "so they are not checked. Grant DescribeConfigs" in caplog.text


def test_optional_topic_settings_that_the_broker_forbids_are_left_out(secured, service):
    topics = Topics(secured.address, "managed")
    worker = service(*SERVE, *topics.flags).start()
    assert "forbids segment.ms=600000 and segment.bytes=134217728, so managed.state" in worker.log
    firing = ensure_topics(cluster.Cluster(topics.address, topics.prefix, 1))["firing"].settings
    assert (firing["cleanup.policy"], firing["delete.retention.ms"]) == ("compact", "3600000")
    with pytest.raises(
        TailgaugeError, match=r"create managed-strictly\.state: .* 'cleanup\.policy'"
    ):
        ensure_topics(cluster.Cluster(topics.address, "managed-strictly", 1))


@pytest.mark.parametrize("source", ["endpoint", "file"])
def test_a_worker_outlives_its_oauth_tokens(
    secured, topics, service, tmp_path, monkeypatch, source
):
    monkeypatch.setattr(secured.issuer, "life", 8)
    grants = [*documented("serve", topics.prefix), *may_create(topics)]
    settings, file = log_in(secured, topics, "OAUTHBEARER", grants), tmp_path / "token"
    user = settings["kafka_username"]
    if source == "file":
        settings = {k: v for k, v in settings.items() if not re.search("username|password|url", k)}
    source_settings = (
        {"kafka_oauth_token_file": str(file)} if source == "file" else {"kafka_oauth_scope": "a b"}
    )
    settings |= {**source_settings, "kafka_oauth_extensions": ["logicalCluster=lkc-1"]}
    worker, sent, asked = (
        service(*SERVE, *as_file(settings, tmp_path)),
        0,
        len(secured.issuer.requests),
    )

    def renew():
        (tmp_path / "next").write_text(secured.issuer.token(user) + "\n")
        return (tmp_path / "next").rename(file)

    renew()
    worker.start(ready=False)
    wait_for(lambda: renew() and worker.is_ready(), "the worker")
    until = time.monotonic() + 12
    while renew() and time.monotonic() < until:
        topics.send([(b"A", tick(sent := sent + 1, 10))])
        time.sleep(0.5)
    wait_for(lambda: renew() and not topics.uncommitted(), "the commits")
    assert worker.total("ticks_total") == sent
    form = {"grant_type": ["client_credentials"], "scope": ["a b"]}
    assert secured.issuer.requests[asked:][:2] == [form] * 2 * (source == "endpoint")


def test_a_token_is_used_to_its_end_while_its_endpoint_is_down(secured, topics, monkeypatch):
    tokens = cluster_of(Settings(**log_in(secured, topics, "OAUTHBEARER", []))).security.tokens
    first, asked, now = tokens.current(), len(secured.issuer.requests), time.time()
    monkeypatch.setattr(secured.issuer, "status", 302)
    for later, requests in ((1700, 0), (1900, 1)):
        monkeypatch.setattr(time, "time", lambda later=later: now + later)
        assert (tokens.current(), len(secured.issuer.requests) - asked) == (first, requests)
    monkeypatch.setattr(time, "time", lambda: now + 3601)
    with pytest.raises(ConnectionError, match="it answered 302"):
        tokens.for_connection()


@pytest.mark.parametrize(
    ("way", "fault", "says"),
    [
        ("SCRAM-SHA-256", {"kafka_password": "wrong"}, "TLS and SASL"),
        ("SCRAM-SHA-256", {"kafka_ca_file": None, "kafka_tls": True}, "TLS and SASL"),
        ("SCRAM-SHA-256", {"kafka_ca_file": None}, "TLS and SASL"),
        ("certificate", {"kafka_cert_file": None}, "TLS and SASL"),
        ("OAUTHBEARER", {"kafka_password": "wrong"}, "answered 401. Check kafka_username"),
        ("OAUTHBEARER", {"kafka_ca_file": None}, "No token came .*CERTIFICATE_VERIFY_FAILED"),
    ],
    ids=["password", "authority", "no TLS", "no certificate", "secret", "issuer's authority"],
)
def test_a_refusal_points_to_the_settings(secured, topics, monkeypatch, way, fault, says):
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_MS", 500)
    with pytest.raises(TailgaugeError, match=says):
        ensure_tick_topic(cluster_of(Settings(**log_in(secured, topics, way, []) | fault)))


def test_the_broker_refuses_a_token_that_has_expired(secured, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_MS", 1500)
    (tmp_path / "token").write_text(secured.issuer.token("anyone", life=-60))
    login = {
        "kafka_sasl_mechanism": "OAUTHBEARER",
        "kafka_oauth_token_file": str(tmp_path / "token"),
    }
    settings = Settings(kafka=secured.sasl, kafka_ca_file=secured.ca_file, **login)
    with pytest.raises(TailgaugeError, match="TLS and SASL"):
        ensure_tick_topic(cluster_of(settings))


OAUTH = {"kafka_sasl_mechanism": "OAUTHBEARER"}
CLIENT = {**OAUTH, "kafka_username": "desk", "kafka_password": "secret"}


@pytest.mark.parametrize(
    ("given", "says"),
    [
        ({"kafka_username": "desk"}, "Set all three"),
        ({"kafka_ca_file": "absent.pem"}, "kafka_ca_file absent.pem"),
        ({"kafka_cert_file": __file__}, "must be PEM"),
        ({"kafka_key_file": "key.pem"}, "without kafka_cert_file"),
        ({"kafka_password_file": "absent"}, "Cannot read kafka_password_file"),
        ({"kafka_oauth_scope": "kafka"}, "kafka_oauth_scope needs kafka_sasl_mechanism"),
        (CLIENT, "needs either kafka_oauth_token_file alone, or kafka_oauth_url"),
        ({**CLIENT, "kafka_oauth_url": "file:///token"}, "kafka_oauth_url must be an address"),
        ({**OAUTH, "kafka_oauth_token_file": "absent"}, "Cannot read kafka_oauth_token_file"),
        ({**OAUTH, "kafka_oauth_token_file": __file__}, "Give the token alone"),
        (
            {**OAUTH, "kafka_oauth_token_file": __file__, "kafka_oauth_extensions": ["a=\x01"]},
            "kafka_oauth_extensions cannot have",
        ),
    ],
)
def test_half_a_setting_is_refused_before_any_connection(given, says):
    with pytest.raises(TailgaugeError, match=says):
        cluster_of(Settings(kafka="127.0.0.1:1", **given))
