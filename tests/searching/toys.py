"""Synthetic functions whose best settings are known, and jobs that search them."""

from commands import write

import hpcopt

MODEL = """
    import math, os, time

    def chance(a, b):
        return 1 / (1 + math.exp(6 - 9 * a - 3 * b))

    def heuristic(a, b, rng):
        if os.path.exists("hold") and len(os.listdir("calls")) > int(open("hold").read()):
            open(f"held-{os.getpid()}", "w").close()
            time.sleep(100)
        if os.path.isdir("calls"):
            open(f"calls/{rng.bit_generator.state}"[:240].replace(" ", ""), "w").close()
        return {"cost": float(rng.random() > chance(a, b)), "evaluations": 100 * (1 + a + 2 * b)}

    def bowl(a, b, rng, centre=0.3, noise=0.02):
        return {"value": (a - centre) ** 2 + (b - 0.6) ** 2 + noise * rng.normal()}

    def flat(a, b, rng):
        return {"value": rng.normal(), "cost": float(rng.random() > 0.4), "evaluations": 100}

    def fragile(a, b, rng, share=0.8):
        if rng.random() < share:
            raise ValueError("it broke")
        return {"value": a + rng.normal()}

    def fenced(a, b, rng):
        if a > 0.65:
            raise ValueError("out of range")
        return {"value": a + b + 0.02 * rng.normal()}

    def tuned(step, instance, rng):
        best = 0.3 if instance <= 3 else 0.9
        return {"cost": float(rng.random() > 0.95 * math.exp(-20 * (step - best) ** 2)), "evaluations": 100}
"""
SIDE = {"start": 0, "stop": 1, "step": 0.1}


def job(folder, name, search, **sections):
    call = f"{write(folder / 'model.py', MODEL)}:{name}"
    found = {"function": {"call": call}, "sweep": {"a": SIDE, "b": SIDE}, "search": search}
    found |= {} if "variable" in search else {"success": {"reference": 0}}
    return found | {key: found.get(key, {}) | keys if key != "sweep" else keys for key, keys in sections.items()}


def searched(folder, name, search, store="s.h5", **sections):
    """The store, and its recommendation."""
    store = hpcopt.run(job(folder, name, search, **sections), folder / store, quiet=True, keep_going=True).store
    return store, hpcopt.analysis.recommend(store)
