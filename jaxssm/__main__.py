"""A demonstration, `python -m jaxssm`: fit two classic series, and print their summaries and forecasts."""

import numpy as np

import jaxssm as ssm


def main() -> None:
    print("The annual flow of the Nile at Aswan, 1871 to 1970: a local level.\n")
    nile = ssm.fit(ssm.models.Structural(trend="level"), ssm.datasets.load("nile")["flow"])
    print(nile.summary())
    print("\nForecast, with 95% intervals:")
    print(nile.forecast(5).to_frame().round(1).to_string())

    print("\n\nLog monthly air passengers, 1949 to 1960: a linear trend and a seasonal.\n")
    passengers = np.log(ssm.datasets.load("air_passengers")["passengers"])
    air = ssm.fit(ssm.models.Structural(trend="linear", seasonal=12), passengers)
    print(air.summary())
    print("\nForecast in thousands of passengers: the median, with 95% intervals:")
    print(np.exp(air.forecast(12).to_frame().drop(columns="passengers_std")).round(0).to_string())


if __name__ == "__main__":
    main()
