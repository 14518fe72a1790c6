"""Be-CoDiS, the between-countries disease spread model (Ivorra, Ngom and Ramos 2015), and its fit to reports."""
