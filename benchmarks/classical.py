"""Fits from default starts beside statsmodels', on real series: who finds the higher likelihood, and how fast.

Run as `python -m benchmarks.classical`. Times are CPU seconds. Series are cut or padded with NaN to one length,
so that each order compiles once; statsmodels gets them unpadded, with 500 iterations and no standard errors.
"""

import time
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm

import jaxssm as ssm

LENGTH, TIE = 200, 0.01


def real_series():
    macro = sm.datasets.macrodata.load().data
    growth = (
        100 * np.log(macro[["realgdp", "realcons", "realinv", "realgovt", "realdpi", "m1", "cpi"]]).diff()
    )
    plain = {
        "nile": ssm.datasets.load("nile")["flow"],
        "sunspots": sm.datasets.sunspots.load().data["SUNACTIVITY"],
        **{name: macro[name] for name in ("infl", "unemp", "tbilrate")},
        "gdp growth": growth["realgdp"],
    }
    monthly = {
        "air": np.log(ssm.datasets.load("air_passengers")["passengers"]),
        "co2": sm.datasets.co2.load().data["co2"].resample("MS").mean(),
        "el nino": sm.datasets.elnino.load().data.iloc[:, 1:].to_numpy().ravel(),
    }
    table = growth.join(macro[["infl", "unemp", "tbilrate"]])
    groups = lambda *names: {each: table[each.split()] for each in names}
    pairs = groups("realgdp realcons", "realinv realdpi", "infl tbilrate", "unemp realgdp")
    panels = groups(
        "realgdp realcons realinv realgovt realdpi",
        "realgdp infl unemp tbilrate m1",
        "realcons realinv cpi m1 realdpi",
    )
    return plain, monthly, pairs, {name: y - y.tail(LENGTH).mean() for name, y in panels.items()}


def cases():
    """The kind, the order, our model, their model as a function of the data, and the series."""
    plain, monthly, pairs, panels = real_series()
    orders = [(order, (0, 0, 0, 0), plain) for order in [(1, 0, 1), (2, 0, 2), (1, 1, 1), (3, 1, 2)]]
    orders += [((0, 1, 1), (0, 1, 1, 12), monthly), ((2, 1, 0), (1, 0, 1, 12), monthly)]
    for order, seasonal, series in orders:
        options = {"order": order, "seasonal_order": seasonal, "trend": "n" if order[1] else "c"}
        peer = lambda y, options=options: sm.tsa.SARIMAX(y, use_exact_diffuse=True, **options)
        yield "SARIMAX", (order, seasonal), ssm.models.SARIMAX(order, seasonal), peer, series
    for order in [(2, 0), (1, 1)]:
        yield "VARMA", order, ssm.models.VARMA(*order), lambda y, o=order: sm.tsa.VARMAX(y, order=o), pairs
    for order in [(1, 2), (2, 1)]:
        peer = lambda y, order=order: sm.tsa.DynamicFactor(y, *order)
        yield "DynamicFactor", order, ssm.models.DynamicFactor(*order, mean=False), peer, panels


def timed(call, *args, **options):
    start = time.process_time()
    return call(*args, **options), time.process_time() - start


def main():
    pd.set_option("display.max_columns", None, "display.width", 120)
    warnings.simplefilter("ignore")
    rows = []
    for kind, order, model, peer, series in cases():
        for position, (name, y) in enumerate(series.items()):
            y = np.asarray(y, float).reshape(len(y), -1)[-LENGTH:]
            padded = np.pad(y, ((0, LENGTH - len(y)), (0, 0)), constant_values=np.nan)
            cold = timed(ssm.fit, model, padded, progress=False)[1] if position == 0 else np.nan
            ours, seconds = timed(ssm.fit, model, padded, progress=False)
            theirs, peer_seconds = timed(peer(y).fit, disp=False, maxiter=500, cov_type="none")
            gain = ours.log_likelihood - theirs.llf
            rows.append((kind, gain >= -TIE, gain > TIE, ours.converged, seconds, cold, peer_seconds))
            print(
                f"{kind} {order} {name}: {gain:+.3f}, {ours.status.name}, {seconds:.2f} s, {peer_seconds:.2f} s"
            )
    columns = ["model", "as high", "higher", "converged", "warm", "first", "statsmodels"]
    groups = pd.DataFrame(rows, columns=columns).groupby("model", sort=False)
    print(
        pd.concat(
            [groups.size().rename("fits"), groups[columns[1:4]].sum(), groups[columns[4:]].median()], axis=1
        )
    )


if __name__ == "__main__":
    main()
