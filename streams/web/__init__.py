"""The HTTP interface of a live host: routes, their guard, metrics and the live page."""
