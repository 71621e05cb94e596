"""Chromium and Firefox, behind the few things that a reader does with a page."""

import base64
import contextlib
import gc
import os
import shutil
import time

import pytest
from marionette_driver import By, keys
from marionette_driver.marionette import Marionette
from playwright.sync_api import sync_playwright

HEIGHT = 700
KEYS = {"Enter": "ENTER", "Backspace": "BACK_SPACE", "Home": "HOME", "End": "END"}
KEYS |= {f"Arrow{way}": f"ARROW_{way.upper()}" for way in ("Up", "Down", "Left", "Right")}


class Browser:
    def until(self, condition):
        for _ in range(1200):
            if self.js(f"Boolean({condition})"):
                return
            time.sleep(0.05)
        raise AssertionError(f"The page never came to {condition}.")

    def settle(self):
        self.until("document.querySelector('#explorer[aria-busy=false]')")

    def each(self, selector, of="e.textContent"):
        return self.js(f"[...document.querySelectorAll({selector!r})].map((e) => {of})")

    def rows(self, selector):
        return self.each(f"{selector} tbody tr", "[...e.cells].map((cell) => cell.textContent)")

    def center(self, selector):
        self.js(f"document.querySelector({selector!r}).scrollIntoView({{block: 'center'}})")

    def box(self, selector):
        """Its left, top, right and bottom in the window."""
        found = self.each(selector, "e.getBoundingClientRect().toJSON()")[0]
        return [round(found[side]) for side in ("left", "top", "right", "bottom")]

    def type(self, selector, text):
        """Types over what a box holds, and presses Enter."""
        self.click(selector)
        self.each(selector, "e.select()")
        self.press(selector, "Backspace", *text, "Enter")


class Chromium(Browser):
    @classmethod
    @contextlib.contextmanager
    def started(cls, folder):
        if not (program := shutil.which("chromium")):
            pytest.skip("Chromium is not installed")
        with sync_playwright() as playwright:
            found = cls()
            found.page = playwright.chromium.launch(executable_path=program).new_page()
            yield found

    def open(self, path, width=1100, dark=False):
        self.page.set_viewport_size({"width": width, "height": HEIGHT})
        self.page.emulate_media(color_scheme="dark" if dark else "light")
        self.page.goto(path.as_uri())
        self.settle()

    def reload(self):
        self.page.reload()
        self.settle()

    def js(self, expression):
        return self.page.evaluate(expression)

    def click(self, selector):
        self.page.click(selector)

    def press(self, selector, *names):
        for name in names:
            self.page.press(selector, name)

    def screenshot(self):
        return self.page.screenshot()

    def printed(self):
        return self.page.pdf(format="A4")


class Firefox(Browser):
    """Playwright needs a Firefox of its own making, so Mozilla's client drives this one."""

    @classmethod
    @contextlib.contextmanager
    def started(cls, folder):
        if not (program := shutil.which("firefox-esr") or shutil.which("firefox")):
            pytest.skip("Firefox is not installed")
        found = cls()
        options = {"headless": True, "port": 0, "gecko_log": str(folder / "firefox.log")}
        found.client = Marionette(bin=os.path.realpath(program), **options)
        try:
            found.client.start_session()
            with found.client.using_context("chrome"):  # Its toolbar is wider than a phone.
                found.client.execute_script("document.documentElement.style.minWidth = 0")
            yield found
        finally:
            found.client.cleanup()
            del found.client
            gc.collect()  # Its profile cannot be removed once Python is ending.

    def open(self, path, width=1100, dark=False):
        self.client.set_pref("layout.css.prefers-color-scheme.content-override", int(not dark))
        self.client.set_window_rect(width=width, height=HEIGHT + 100)
        self.client.navigate(path.as_uri())
        self.settle()

    def reload(self):
        self.client.refresh()
        self.settle()

    def js(self, expression):
        return self.client.execute_script(f"return {expression}", sandbox=None)

    def click(self, selector):
        self.center(selector)
        self.client.find_element(By.CSS_SELECTOR, selector).click()

    def press(self, selector, *names):
        self.each(selector, "e.focus()")
        actions = self.client.actions.sequence("key", "keyboard")
        actions.send_keys("".join(getattr(keys.Keys, KEYS.get(own, ""), own) for own in names))
        actions.perform()

    def screenshot(self):
        return self.client.screenshot(format="binary", full=False)

    def printed(self):
        paper = {"page": {"width": 21.0, "height": 29.7}, "shrinkToFit": False}
        return base64.b64decode(self.client._send_message("WebDriver:Print", paper, key="value"))
