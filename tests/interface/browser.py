"""Opens pages in Chromium, as Qt's wheel ships it, and prints what happened as JSON. Qt gets a process of its own.

python browser.py SCRIPT.js PAGE.html...
"""

import json
import os
import sys
from pathlib import Path

# Chromium's sandbox does not start for root or in most containers, and these pages are our own.
os.environ |= {"QT_QPA_PLATFORM": "offscreen", "QT_QUICK_BACKEND": "software"}
os.environ["QTWEBENGINE_CHROMIUM_FLAGS"] = "--no-sandbox --disable-gpu --disable-background-networking"

from PySide6.QtCore import QEventLoop, QTimer, QUrl
from PySide6.QtWebEngineCore import QWebEnginePage, QWebEngineUrlRequestInterceptor
from PySide6.QtWebEngineWidgets import QWebEngineView
from PySide6.QtWidgets import QApplication

SCREENS = {"desktop": (1280, 720), "phone": (390, 740)}


class Requests(QWebEngineUrlRequestInterceptor):
    def __init__(self):
        super().__init__()
        self.seen = []

    def interceptRequest(self, request):
        self.seen.append(request.requestUrl().toString())
        request.block(request.requestUrl().scheme() not in ("file", "data"))


class Page(QWebEnginePage):
    def __init__(self, view):
        super().__init__(view)
        self.messages = []

    def javaScriptConsoleMessage(self, level, message, line, source):
        self.messages.append(message)

    def javaScriptAlert(self, origin, message):
        self.messages.append(f"alert: {message}")


def waited(begin):
    """The value that `begin` gives to its callback."""
    loop, values = QEventLoop(), []
    QTimer.singleShot(0, lambda: begin(lambda value: (values.append(value), loop.quit())))
    loop.exec()
    return values[0]


def visit(path, size, script):
    view, requests = QWebEngineView(), Requests()
    view.setPage(page := Page(view))
    page.setUrlRequestInterceptor(requests)
    view.resize(*size)
    view.show()
    loaded = waited(lambda done: (page.loadFinished.connect(done), page.load(QUrl.fromLocalFile(path))))
    while waited(lambda done: page.runJavaScript("innerWidth", 0, done)) != size[0]:
        pass  # the page learns its size a moment after it has loaded
    found = json.loads(waited(lambda done: page.runJavaScript(f"JSON.stringify({script})", 0, done)))
    return {"loaded": loaded, "console": page.messages, "requests": requests.seen, "found": found}


if __name__ == "__main__":
    application = QApplication(["browser"])
    script = Path(sys.argv[1]).read_text(encoding="utf-8")
    visits = [{name: visit(path, size, script) for name, size in SCREENS.items()} for path in sys.argv[2:]]
    print(json.dumps(visits))
