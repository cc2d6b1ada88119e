"""Write the dashboards' JSON, which is committed. This is `make dashboards`."""

from pathlib import Path

from grafana_foundation_sdk.cog.encoder import JSONEncoder

from deploy.grafana.model_validation import model_validation
from deploy.grafana.pipeline_health import pipeline_health
from deploy.grafana.portfolios import portfolios
from deploy.grafana.risk_overview import risk_overview

FOLDER = Path(__file__).parent / "dashboards"


def dashboards() -> dict[str, str]:
    """Return each dashboard's JSON, by file name."""
    encoder = JSONEncoder(sort_keys=True, indent=2)
    return {
        f"{make.__name__.replace('_', '-')}.json": encoder.encode(make().build()) + "\n"
        for make in (risk_overview, model_validation, portfolios, pipeline_health)
    }


if __name__ == "__main__":
    for name, text in dashboards().items():
        (FOLDER / name).write_text(text, encoding="utf-8")
