"""A car that repeats itself until it is heard, and whose set-point expires with its step. It then draws nothing."""

from ..clock import Phase
from ..ev import Ev, Visit
from ..messages import Charged, PlugIn, Setpoint, Unplug
from ..post import Letter


class RemoteEv(Ev):
    _heard = False
    _newest = _expires_us = -1

    def on_setpoint(self, message: Setpoint, letter: Letter) -> None:
        visit, step_us = self._visit, self.model.timeline.step_us
        if not visit or visit.session.id != message.session:
            past = next(past for past in self._visits if past.session.id == message.session)
            self.send(letter.sender, Unplug(message.session, max(past.need_kwh, 0.0)))
            return
        self._heard = True
        expires_us = (letter.sent_us // step_us + 1) * step_us
        if visit.done:
            self.send(letter.sender, Charged(message.session))
        elif visit.obeys and letter.seq > self._newest and self.clock.now_us < expires_us:
            self._newest = letter.seq
            self.log("applied", **message.detail())
            super().on_setpoint(message, letter)
            if message.kw and expires_us != self._expires_us:
                self._expires_us = expires_us
                self.clock.at(expires_us, Phase.LEAVE, self._expire)

    def _announce(self, visit: Visit, plug_in: PlugIn) -> None:
        super()._announce(visit, plug_in)
        self._heard = False
        if visit.obeys:
            self.log("applied", session=visit.session.id, kw=0.0, reason="unheard")
        self._repeat_later(visit, plug_in)

    def _repeat_later(self, visit: Visit, plug_in: PlugIn) -> None:
        self.clock.at(self.clock.now_us + self.model.links.patience_us, Phase.ARRIVE, self._repeat, visit, plug_in)

    def _repeat(self, visit: Visit, plug_in: PlugIn) -> None:
        if visit is self._visit and not (self._heard or visit.done):
            self.cause = self._plugged_in
            self.send(visit.aggregator, plug_in)
            self._repeat_later(visit, plug_in)

    def _expire(self) -> None:
        visit = self._visit
        if visit and visit.obeys and visit.kw:
            self.log("applied", session=visit.session.id, kw=0.0, reason="expired")
            self._draw(visit, 0.0)
