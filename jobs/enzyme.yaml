# The measurements are synthetic, from Vmax 0.8, Km 2.5, gain 3 and sigma 0.05.
format_version: 1
parameter_file: enzyme_parameters.tsv
problems:
  - sbml_files: [enzyme.xml]
    condition_files: [enzyme_conditions.tsv]
    observable_files: [enzyme_observables.tsv]
    measurement_files: [enzyme_synthetic_measurements.tsv]
