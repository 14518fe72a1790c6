#!/bin/sh
# A synthetic outbreak in the Reed-Frost model. Usage: reed_frost.sh SETTINGS SEED
LC_ALL=C exec awk -v seed="$2" '
    { setting[$1] = $2 }
    END {
        srand(seed)
        infected = 5
        susceptible = int(setting["population"] * (1 - setting["vaccinated"])) - infected
        while (infected > 0) {
            size += infected
            generations++
            risk = 1 - exp(-setting["r0"] * infected / setting["population"])
            infected = 0
            for (person = 0; person < susceptible; person++) infected += (rand() < risk)
            susceptible -= infected
        }
        print "size =", size
        print "generations =", generations
    }
' "$1"
