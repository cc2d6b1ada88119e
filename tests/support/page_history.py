"""The page's history of alerts, once a monitor has read its log."""

from tests.support.processes import wait_for


def page_history(monitor, query=""):
    def whole():
        found = monitor.get(f"/page/history?{query}")
        return "still being read" not in (found["incomplete"] or "") and found

    return wait_for(whole, "the log to be read")
