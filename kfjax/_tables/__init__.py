"""From a table of many series to fits and forecasts. Start at `verbs.py`, which takes these steps:

    arguments, model_text   check the call, and read a model that is given as text
    data/                   read a frame into a `Panel`: series on a regular grid of times
    design, transforms      what is done to every series: its regressors and Box-Cox transform
    pieces                  cut the panel into batches of a few shapes
    adjusted                under "auto", take each batch's seasons and shocks out first
    fitting, result         fit each batch, and keep a model for each id
    forecasting, combining  forecast or smooth each batch; under "auto", mix its models
    words                   say what "auto" found
    backtest, scores        do both from rolling origins, and score the forecasts

`_files` takes the same steps on each chunk of a file.
"""
