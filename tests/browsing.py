"""Headless Chromium, offline, for the tests of pages. `conftest.py` has its fixtures."""

import base64
import os
import shutil
from contextlib import contextmanager

import pypdfium2
import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import WebDriverWait

FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"


@contextmanager
def chromium():
    binary, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (binary and driver):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = binary
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in [*FLAGS.split(), "--disable-component-update", "--window-size=1280,900", *["--no-sandbox"] * as_root]:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        browser.set_network_conditions(offline=True, latency=0, throughput=0)
        browser.execute_cdp_cmd("Emulation.setTimezoneOverride", {"timezoneId": "Asia/Tokyo"})
        yield browser


class Tab:
    def __init__(self, browser, path):
        self.browser, self.path, self.script = browser, path, browser.execute_script

    def open(self, html):
        self.path.write_text(html, "utf-8")
        self.visit(self.path)

    def visit(self, path):
        self.browser.get(path.as_uri())
        self.until(lambda: self.script("return document.body.dataset.ready"))

    def until(self, holds):
        WebDriverWait(self.browser, 30, 0.05).until(lambda _: holds())

    def one(self, selector):
        return self.browser.find_element(By.CSS_SELECTOR, selector)

    def each(self, selector, value="e.textContent"):
        return self.script(f"return [...document.querySelectorAll(arguments[0])].map(e => {value})", selector)

    def slide(self, step):
        slider = self.one("#feeder input")
        self.script("arguments[0].value = arguments[1]; arguments[0].dispatchEvent(new Event('input'))", slider, step)
        return self.one("#feeder .when").text

    def series(self, section, name):
        return self.each(f"#{section} .js-plotly-plot", f"e.data.find(t => t.name == '{name}')?.y")[0][::2]

    def point_at(self, selector):
        element = self.one(selector)
        self.script("arguments[0].scrollIntoView({block: 'center'})", element)
        return webdriver.ActionChains(self.browser).move_to_element(element)

    def downloaded(self, selector):
        """The file that a click saves."""
        folder = self.path.parent / "downloads"
        shutil.rmtree(folder, ignore_errors=True)
        self.browser.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(folder)})
        self.point_at(selector).click().perform()
        self.until(lambda: any(path.suffix in (".csv", ".svg") for path in folder.glob("*")))
        return next(path for path in folder.glob("*") if path.suffix in (".csv", ".svg"))

    def pasted(self):
        """The clipboard's HTML and plain text, as a document that is pasted into gets them."""
        self.script(
            "addEventListener('paste', (e) => {"
            " window.pasted = ['text/html', 'text/plain'].map((type) => e.clipboardData.getData(type)) })"
        )
        keys = webdriver.ActionChains(self.browser).key_down(webdriver.Keys.CONTROL).send_keys("v")
        keys.key_up(webdriver.Keys.CONTROL).perform()
        self.until(lambda: self.script("return window.pasted"))
        return self.script("return window.pasted")

    def printed(self):
        """The pages of an A4 PDF."""
        pdf = self.browser.execute_cdp_cmd("Page.printToPDF", {"paperWidth": 8.27, "paperHeight": 11.69})
        return pypdfium2.PdfDocument(base64.b64decode(pdf["data"]))
