"""Read the live page as a person would."""

from playwright.sync_api import expect

expect.set_options(timeout=60_000)


def column(page, table, heading):
    """The cells under a heading, in the table that the selector finds."""
    expect(headings := page.locator(f"{table} thead th")).to_contain_text([heading])
    index = headings.all_text_contents().index(heading) + 1
    return page.locator(f"{table} tbody tr > :nth-child({index})")


def numbers(cells):
    return [float(text.replace(",", "").rstrip("%•")) for text in cells.all_inner_texts()]


def traces(page, part):
    """Those of the chart of the "symbol" or of the "portfolio", by name."""
    found = page.wait_for_function(f"() => document.querySelector('#{part} .chart').data")
    return {trace["name"]: trace for trace in found.json_value()}


def log_in(page, token):
    page.fill("#token", token)
    page.press("#token", "Enter")
