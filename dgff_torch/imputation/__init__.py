"""The imputer: an application of the toolkit that fills the gaps in tables of readings.

Start at `imputer.py`, and then read `fitting.py` and `predict.py`, which call the stages in order.

    imputer.py               the public class `Imputer`
    model.py                 the state of an imputer that the files below read and write
    fitting.py               the stages of a fit
    post_selection.py        those of them that follow the choice of the prior
    predict.py               the stages of a fill
    state_dicts.py           rebuilds the fitted parts before a state dict is loaded
    settings.py              checks `period`, `bounds` and `circular`
    casting.py               keeps an imputer in float64

    outliers.py              outlier detection, with Hill's estimator of the tail
    factor_model.py          the robust factor model that scores the readings for it
    target_transforms.py     the Box-Cox transform with bounds, and the transform of angles
    transform_selection.py   infers the bounds, the power and zero inflation
    validation.py            splits the readings into training and validation cells
    model_selection.py       forward selection of the prior on the validation cells
    priors/                  the priors on single rows, and the bridge across empty rows
    spacetime/               the prior over time and nodes together
    calibration.py           calibrates standard deviations, and estimates the error
    residuals.py             cross-validated standardised residuals, for `Imputer.surprise`
    error_distribution.py    the distribution of the errors, for mean fills and samples
    sampling.py              draws completions, for `Imputer.sample`

    quantity_groups.py       tells which columns hold the same quantity
    quantities.py            blends each quantity's own fill with the joint one
    meters.py                fills cumulative series through their increments
    kriging.py               ordinary kriging at places without a sensor
    kriging_selection.py     validates it by leaving out stations
    places.py                reads the places of `Imputer.predict`, and predicts at them

    fill.py, request.py      `dg.fill`: reads a table, fits an imputer and fills the table
    tabular.py               DataFrames in and out, through `../tables/`
    arrays.py                arrays, tensors and Series in and out
    windows.py               cuts a long table into windows

Inside the package, readings are float64 tables of shape (sequences, rows, N), which are zero in
their gaps, with a boolean mask `observed`. A row holds all N nodes at one time or in one sample,
and a cell is one node in one row.
"""
