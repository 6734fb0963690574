"""Opening a page in Chromium, and using it as a reader would."""

import html
import json
import os
import re
import shutil
import subprocess

FLAGS = ("--headless", "--disable-gpu", "--no-first-run", "--dump-dom", "--enable-logging=stderr")
WINDOW = "--window-size=1280,2400"
# The page needs no network, and the browser is to use none either.
OFFLINE = (
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
)


def in_browser(page, script, folder, screenshot=None):
    """What the body of a JavaScript function returns on the page, which must log no error."""
    name = os.environ.get("PMWF_CHROMIUM") or "chromium"
    program = shutil.which(name)
    assert program, f"{name} is not found. Put chromium on PATH, or name it in PMWF_CHROMIUM."
    used = folder / "used.html"
    probe = f"document.body.dataset.answer = JSON.stringify((() => {{{script}}})());"
    used.write_text(f"{page}<script>{probe}</script>")
    command = [program, *FLAGS, WINDOW, *OFFLINE, f"--user-data-dir={folder / 'user'}"]
    if os.geteuid() == 0:
        command.append("--no-sandbox")  # Chromium does not start as root without it
    if screenshot:
        command.append(f"--screenshot={screenshot}")
    done = subprocess.run([*command, used.as_uri()], capture_output=True, text=True, timeout=120)
    assert "CONSOLE" not in done.stderr, done.stderr  # how Chromium logs a script's errors
    return json.loads(html.unescape(re.search(r'data-answer="([^"]*)"', done.stdout)[1]))
