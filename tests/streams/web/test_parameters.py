"""A change with a query parameter that its route does not know is not made."""

import json

from tests.support.routes import every_route
from tests.support.ticks import tick

BODIES = {"/v1/ticks": tick(0, 1), "/v1/portfolios/X": json.dumps({"weights": {"A": 1}})}


def test_every_route_that_changes_something_refuses_an_unknown_parameter(service, tmp_path):
    monitor = service("serve", "--model", "ewma").start()
    changes = [route for route in every_route(tmp_path) if route[0] not in ("GET", "HEAD")]
    assert {path for _, path in changes} > BODIES.keys()
    for method, path in changes:
        for asked in ("dry_run=true", "dry_run"):
            status, answer = monitor.request(f"{path}?{asked}", BODIES.get(path), method=method)
            assert (status, "no parameter 'dry_run'" in answer["error"]) == (400, True), path
    for asked, says in (("sorce=a", "Did you mean 'source'?"), ("source=a&source=a", "repeated")):
        status, answer = monitor.request(f"/v1/ticks?{asked}", tick(0, 1))
        assert (status, says in answer["error"]) == (400, True)
    assert monitor.total("ticks_total") == 0
    assert monitor.get("/v1/portfolios")["portfolios"] == monitor.history("alerts") == []

    assert "no parameter" not in str(monitor.request("/v1/ticks?source=a", tick(0, 1)))
    assert monitor.request("/v1/nothing?dry_run=true", b"{}")[0] == 404
    assert monitor.request("/v1/portfolios/X", BODIES["/v1/portfolios/X"], method="PUT")[0] == 202
