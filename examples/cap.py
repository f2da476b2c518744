"""While a branch is overloaded, curtails every HV sgen by the same share.

flexloop run study.toml --controller cap.py:Cap
"""

from flexloop.agents import PlantSetpoints


class Cap:
    def decide(self, measurement, offers):
        loading = max(measurement.loading_percent.values(), default=0.0)
        sgens = {name: p_mw for name, (p_mw, _) in measurement.units.items() if name.startswith("sgen.")}
        if loading > 100:
            return [PlantSetpoints(setpoints={name: (p_mw * 90 / loading, None) for name, p_mw in sgens.items()})]
        if loading < 70 and measurement.available:
            return [PlantSetpoints(setpoints={})]  # releases them all
        return []  # what was sent before stands
