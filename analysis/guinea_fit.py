"""Be-CoDiS fitted to Guinea's Ebola reports: the front, the curves, and each pick over the repeats."""

from common import Script, print_table

from hpcopt.analysis import fronts

script = Script(__doc__, ["ebola_guinea"])
store = script.stores["ebola_guinea"]
script.save(fronts.overview(store), "guinea_fit")
for title, table in fronts.summary_tables(store).items():
    print(f"\n{title}\n")
    rows = [[f"{cell:.4g}" if isinstance(cell, float) else cell for cell in row] for row in table.values.tolist()]
    print_table(list(table.columns), rows)
print(
    "\nFerrández et al. (2019) give errors of 0.0192 for cases and 0.0170 for deaths in their worst compromise, "
    "on dates that they do not state. The beta_i of their compromise has mean 0.1907 and deviation 0.0005 over 30 runs."
)
