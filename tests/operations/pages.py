import re


def text_of(page):
    """What a reader sees of a page."""
    return " ".join(re.sub(r"(?s)<style.*?</style>|<[^>]*>", " ", page.read_text("utf-8")).split())
