"""Be-CoDiS fitted to the world's Ebola reports: the front in parallel coordinates, and the three countries' curves."""

from common import Script

from hpcopt.analysis import fronts

script = Script(__doc__, ["ebola_world"])
script.save(fronts.overview(script.stores["ebola_world"]), "world_fit")
print(*fronts.summary_lines(script.stores["ebola_world"]), sep="\n")
