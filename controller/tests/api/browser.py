"""Headless Chromium, kept off every network but loopback."""

import os
import shutil
from contextlib import contextmanager

from selenium import webdriver
from selenium.webdriver.common.by import By

from api.serving import wait_until

_FLAGS = (
    "--headless=new",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-dev-shm-usage",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)


def _program(*names):
    found = next(filter(None, map(shutil.which, names)), None)
    assert found, f"the page's tests need {' or '.join(names)} on PATH"
    return found


class Browser:
    def __init__(self):
        options = webdriver.ChromeOptions()
        options.binary_location = _program("chromium", "chromium-browser", "google-chrome")
        options.set_capability("goog:loggingPrefs", {"browser": "WARNING"})
        for flag in (*_FLAGS, *(["--no-sandbox"] if os.geteuid() == 0 else [])):
            options.add_argument(flag)
        self.driver = webdriver.Chrome(options, webdriver.ChromeService(_program("chromedriver")))
        self.resize(1440, 860)

    def resize(self, width, height):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)

    @contextmanager
    def without_polling(self):
        """Pages that are opened meanwhile have no periodic timers."""
        script = self.driver.execute_cdp_cmd(
            "Page.addScriptToEvaluateOnNewDocument", {"source": "setInterval = () => 0"}
        )
        try:
            yield
        finally:
            self.driver.execute_cdp_cmd("Page.removeScriptToEvaluateOnNewDocument", script)

    @contextmanager
    def without_content_policy(self):
        """Lets one of our own pages stand in for another site's."""
        self.driver.execute_cdp_cmd("Page.setBypassCSP", {"enabled": True})
        try:
            yield
        finally:
            self.driver.execute_cdp_cmd("Page.setBypassCSP", {"enabled": False})

    def open(self, url):
        self.driver.get(url)
        self.wait_for("#connection", "live")

    def each(self, selector, expression="e.textContent"):
        """The value of a JavaScript expression in `e` for each matching element that is shown."""
        shown = "[...document.querySelectorAll(arguments[0])].filter((e) => e.checkVisibility())"
        return self.driver.execute_script(f"return {shown}.map((e) => {expression})", selector)

    def wait_for(self, selector, text=""):
        wait_until(lambda: any(text in found for found in self.each(selector)))

    def find(self, selector):
        self.wait_for(selector)
        return self.driver.find_element(By.CSS_SELECTOR, selector)

    def click(self, selector):
        self.find(selector).click()

    def point_at(self, selector):
        webdriver.ActionChains(self.driver, duration=0).move_to_element(self.find(selector)).perform()

    def fill(self, **values):
        for name, value in values.items():
            field = self.find(f"[name={name}]")
            field.clear()
            field.send_keys(value)

    def faults(self):
        """Script errors and policy violations since the last call. Refused requests are the page's to show."""
        return [entry["message"] for entry in self.driver.get_log("browser") if entry["source"] != "network"]
