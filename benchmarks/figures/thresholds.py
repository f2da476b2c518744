"""Pro-rata curtailment with other ideas of who feeds a congestion."""

from flexloop.agents.tso.reference.pro_rata import ProRata


class Wide(ProRata):
    FEEDS = 0.05


class Narrow(ProRata):
    FEEDS = 0.5
