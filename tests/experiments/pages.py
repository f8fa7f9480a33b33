"""A report as a reader sees it."""

from html.parser import HTMLParser


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.rows, self.text, self.links = [], [], "", []
        self._in_cell = self._in_script = False
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self._in_script = tag in ("script", "style")
        self.links += [value for key, value in attributes if key in ("src", "href") and value[0] != "#"]
        if tag == "tr":
            self.rows.append([])
        if tag == "td":
            self._in_cell = True
            self.rows[-1].append("")

    def handle_endtag(self, tag):
        self.tags.append(f"/{tag}")
        self._in_script = False
        self._in_cell &= tag != "td"

    def handle_data(self, data):
        self.text += "" if self._in_script else data
        if self._in_cell:
            self.rows[-1][-1] += data
