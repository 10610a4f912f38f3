"""A headless Chromium that can reach nothing but loopback."""

import os
import shutil
from contextlib import contextmanager

from kit.brokers import need

FLAGS = (
    "--headless=new",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)


@contextmanager
def chromium():
    binary, driver = (need(shutil.which(name), "Chromium") for name in ("chromium", "chromedriver"))
    from selenium.webdriver import Chrome, ChromeOptions, ChromeService

    options = ChromeOptions()
    options.binary_location = binary
    for flag in FLAGS:
        options.add_argument(flag)
    if os.name == "posix" and os.geteuid() == 0:
        options.add_argument("--no-sandbox")  # it does not start as root otherwise
    with Chrome(options, ChromeService(driver)) as browser:  # given a driver, none is downloaded
        yield browser


def resize(browser, width, height=800):
    """A window has a least width, which is more than a phone's."""
    size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
