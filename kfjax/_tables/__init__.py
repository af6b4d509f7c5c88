"""From a table of many series to fits and forecasts. Start at `verbs.py`, which takes these steps:

    arguments, model_text   check the call, and read a model that is given as text
    data/                   read a frame into a `Panel`: series on a regular grid of times
    design, transforms      what is done to every series: its regressors and Box-Cox transform
    pieces                  cut the panel into batches of a few shapes
    fitting, result         fit each batch, and keep a model for each id
    forecasting             forecast or smooth each batch
    backtest, scores        do both from rolling origins, and score the forecasts
    auto/                   what "auto" adds to fitting and forecasting

`_files` takes the same steps on each chunk of a file.
"""
