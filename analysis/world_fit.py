"""Be-CoDiS fitted to the world's Ebola reports: the front in parallel coordinates, and the three countries' curves."""

from common import Script

from hpcopt.analysis import calibration

script = Script(__doc__, ["ebola_world"])
script.save(calibration.overview(script.stores["ebola_world"]), "world_fit")
print(*calibration.summary_lines(script.stores["ebola_world"]), sep="\n")
