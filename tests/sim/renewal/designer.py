"""The designer: it types `scripnet renew --yes`, reads what that prints, and may be killed."""

import asyncio
import contextvars
import io
import shutil
from contextlib import redirect_stderr, redirect_stdout
from copy import copy
from dataclasses import dataclass

import typer

from scripnet.cli.app import app
from scripnet.protocol import documents
from scripnet.protocol.errors import ScripnetError
from sim.renewal.broker import MACHINE, URL, Machine

RENEW = typer.main.get_command(app).commands["renew"]
HAS_FORCE = any("--force" in option.opts for option in RENEW.params)  # release 2 has none
LONGEST = 600  # virtual seconds, after which a run counts as hung


class Killed(Exception):
    pass


@dataclass
class Run:
    words: list[str]
    said: str = ""
    ending: str = "done"  # or "killed", or "stopped" with an error
    signed: bool = False  # the successor went on disk in this run

    @property
    def forced(self):
        return "--force" in self.words


class Designer:
    def __init__(self, world):
        self.world, self.runs = world, []
        self._task = None

    @property
    def is_unfinished(self):
        return (self.world.net / documents.RENEWING_FILE).exists()

    def renewals(self):
        return len(list((self.world.net / documents.RENEWALS).glob("*[0-9]")))

    def renew(self, words, kill_after=None, kill_at_sync=None, after_yes=None):
        """One run. `after_yes` is called as the network is about to be closed."""
        self._kill_after, self._syncs_left = kill_after, kill_at_sync
        self._after_yes, self._screen = after_yes, io.StringIO()
        self._machine, self._remains = Machine("designer"), None
        self.runs.append(run := Run([*words]))
        words = [word for word in words if word != "--force" or HAS_FORCE]
        before, words = self.renewals(), [str(self.world.net), "--yes", "--broker", URL, *words]
        command = copy(RENEW)
        command.params = [copy(param) for param in RENEW.params]  # parsing changes them
        try:
            with redirect_stdout(self._screen), redirect_stderr(self._screen):
                command.main(words, "renew", standalone_mode=False)
        except Killed:
            run.ending = "killed"
        except ScripnetError as error:
            run.ending = "stopped"
            print(error, file=self._screen)
        run.said, run.signed = self._screen.getvalue(), self.renewals() > before
        return run

    def carry_out(self, work):
        """Where the command would start an event loop of its own, the whole world runs on."""
        loop, context = self.world.loop, contextvars.copy_context()
        context.run(MACHINE.set, self._machine)
        self._task = task = loop.create_task(work, context=context)
        timer = loop.call_later(self._kill_after or LONGEST, self._kill)
        self.world.wait(asyncio.wait([task]))
        timer.cancel()
        self._task = None
        if self._remains is None:
            return task.result()
        if not task.cancelled():
            task.exception()
        self._put_back(*self._remains)
        self.world.oracle.require(loop.time() < timer.when() or self._kill_after, "renew hangs")
        raise Killed

    def on_sync(self, path):
        if not self._task or self._machine.is_dead:
            return
        if path.name == "heard":
            self.world.oracle.judge_saved_accounts(path.read_bytes())
        if self._after_yes and self.is_unfinished:
            self._after_yes, after_yes = None, self._after_yes
            contextvars.Context().run(after_yes)
        if self._syncs_left is not None:
            self._syncs_left -= 1
            if self._syncs_left < 0:
                self._kill()

    def _kill(self):
        """A killed process tidies nothing, so whatever the task does from here on is undone."""
        if self._remains is None:
            paths = sorted(self.world.net.rglob("*"))
            files = {path: path.read_bytes() if path.is_file() else None for path in paths}
            self._remains = files, self._screen.tell()
            self._machine.kill()
            self._task.cancel()

    def _put_back(self, files, printed):
        self._screen.truncate(printed)
        shutil.rmtree(self.world.net)
        self.world.net.mkdir()
        for path, content in files.items():
            path.mkdir() if content is None else path.write_bytes(content)
