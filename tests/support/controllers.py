"""Controllers that only listen, or send what they are told."""

from flexloop.agents import Setpoint


class Asks:
    """Asks the only DSO for one point in each interval; None leaves it be."""

    def __init__(self, choose):
        self.choose, self.asked = choose, {}

    def decide(self, measurement, offers):
        (name, offer), step = *offers.items(), offers[next(iter(offers))].time_ms
        if step in self.asked or (point := self.choose(offer)) is None:
            return []
        self.asked[step] = point
        return [Setpoint(dso=name, p_mw=point[0], q_mvar=point[1])]


def taps_of(result):
    return result.table("dsos").tap_pos.str[0].tolist()


class Listener:
    def __init__(self):
        self.heard = []

    def decide(self, measurement, offers):
        self.heard.append((measurement, offers))
